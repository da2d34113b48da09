//! Sends spans to a collector, as the standard `OTEL_*` variables say.
//!
//! Spans wait in a bounded queue for a thread of their own, and are dropped when it is full. So
//! nothing waits for a collector but the end of the process, and that only briefly.

mod exporter;
mod settings;

use std::time::Duration;

use anyhow::Result;
use opentelemetry::global::BoxedTracer;
use opentelemetry::trace::TracerProvider;
use opentelemetry::{Key, KeyValue};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::resource::{EnvResourceDetector, TelemetryResourceDetector};
use opentelemetry_sdk::trace::SdkTracerProvider;

use self::exporter::Exporter;
use self::settings::Settings;

/// Dropping it sends the spans that are left.
pub struct Export {
    provider: SdkTracerProvider,
    last_wait: Duration,
}

/// Turns tracing on, if the variables ask for that. They may also override the two names. Call it
/// once, outside any runtime.
pub fn start(service: &str, instance: Option<&str>) -> Result<Option<Export>> {
    let variable = |name: &str| std::env::var(name).ok();
    let Some(settings) = Settings::read(&variable)? else { return Ok(None) };
    let names = [("service.name", Some(service)), ("service.instance.id", instance)];
    let pair = |(key, text): (&'static str, Option<&str>)| {
        Some(KeyValue::new(Key::from_static_str(key), text?.to_owned()))
    };
    let resource = Resource::builder_empty()
        .with_attributes(names.into_iter().filter_map(pair))
        .with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")))
        .with_detector(Box::new(TelemetryResourceDetector))
        .with_detector(Box::new(EnvResourceDetector::new()))
        .with_attributes(pair(("service.name", settings.service.as_deref())));
    let provider = SdkTracerProvider::builder()
        .with_resource(resource.build())
        .with_batch_exporter(Exporter::new(&settings)?)
        .build();
    let tracer = BoxedTracer::new(Box::new(provider.tracer("ignite")));
    ignite_trace::install(tracer, Box::new(TraceContextPropagator::new()));
    Ok(Some(Export { provider, last_wait: settings.last_wait }))
}

impl Drop for Export {
    fn drop(&mut self) {
        let _ = self.provider.shutdown_with_timeout(self.last_wait);
    }
}
