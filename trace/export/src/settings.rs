//! Whether spans are sent, and where. The `opentelemetry` crates read the other variables themselves.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ignite_parse::logging::Tls;
use reqwest::Url;

const DEFAULT_LAST_WAIT_MS: u64 = 200;
/// The queue's room is taken at once.
const MAX_QUEUED_SPANS: u64 = 1 << 18;
const MAX_WAIT_MS: u64 = 3_600_000;

pub struct Settings {
    pub url: Url,
    pub is_grpc: bool,
    pub tls: Tls,
    pub service: Option<String>,
    /// How long the end of the process waits for the collector.
    pub last_wait: Duration,
}

impl Settings {
    /// `None` if tracing is off. No error quotes a value, which may hold a password.
    pub fn read(variable: &dyn Fn(&str) -> Option<String>) -> Result<Option<Self>> {
        let get = |name: &str| Some(variable(name)?.trim().to_owned()).filter(|it| !it.is_empty());
        let word = |name: &str| get(name).map(|it| it.to_lowercase());
        let own = |name: &str| get(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}"));
        let otlp = |name: &str| own(name).or_else(|| get(&format!("OTEL_EXPORTER_OTLP_{name}")));
        let number = |name: &str, most: u64| {
            let parsed = get(name).map(|it| it.parse().ok().filter(|n| (1..=most).contains(n)));
            parsed
                .map(|it| it.with_context(|| format!("{name} must be from 1 to {most}")))
                .transpose()
        };
        match word("OTEL_TRACES_EXPORTER").as_deref() {
            _ if word("OTEL_SDK_DISABLED").is_some_and(|it| it == "true") => return Ok(None),
            None if otlp("ENDPOINT").is_none() => return Ok(None),
            Some("none") => return Ok(None),
            Some(list) if list.split(',').all(|it| it.trim() != "otlp") => {
                bail!("OTEL_TRACES_EXPORTER must be otlp or none")
            }
            _ => {}
        }
        let is_grpc = match otlp("PROTOCOL").map(|it| it.to_lowercase()).as_deref() {
            None | Some("http/protobuf") => false,
            Some("grpc") => true,
            Some(_) => bail!("OTEL_EXPORTER_OTLP_PROTOCOL must be grpc or http/protobuf"),
        };
        let url = match otlp("ENDPOINT") {
            None => format!("http://localhost:{}", if is_grpc { 4317 } else { 4318 }),
            Some(address) if is_grpc && !address.contains("://") => {
                let is_plain = otlp("INSECURE").is_some_and(|it| it.eq_ignore_ascii_case("true"));
                format!("{}://{address}", if is_plain { "http" } else { "https" })
            }
            Some(url) => url,
        };
        let url = Url::parse(&url).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
        let mut url =
            url.context("OTEL_EXPORTER_OTLP_ENDPOINT must be an http:// or https:// URL")?;
        if !is_grpc && own("ENDPOINT").is_none() {
            url.set_path(&format!("{}/v1/traces", url.path().trim_end_matches('/')));
        }
        let [ca, cert, key] = ["CERTIFICATE", "CLIENT_CERTIFICATE", "CLIENT_KEY"]
            .map(|name| otlp(name).map(Into::into));
        ensure!(
            cert.is_some() == key.is_some(),
            "OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE and OTEL_EXPORTER_OTLP_CLIENT_KEY go together"
        );
        number("OTEL_BSP_MAX_QUEUE_SIZE", MAX_QUEUED_SPANS)?;
        number("OTEL_BSP_SCHEDULE_DELAY", MAX_WAIT_MS)?;
        let last_wait = number("OTEL_BSP_EXPORT_TIMEOUT", MAX_WAIT_MS)?;
        Ok(Some(Self {
            url,
            is_grpc,
            tls: Tls { ca, cert, key, skip_verify: false },
            service: get("OTEL_SERVICE_NAME"),
            last_wait: Duration::from_millis(last_wait.unwrap_or(DEFAULT_LAST_WAIT_MS)),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Where spans go, with these variables. `_` stands for `OTEL_EXPORTER_OTLP_`.
    fn outcome(variables: &str) -> String {
        let variable = |name: &str| {
            let name = name.replace("OTEL_EXPORTER_OTLP_", "_") + "=";
            variables.split(' ').find_map(|it| it.strip_prefix(&name)).map(String::from)
        };
        match Settings::read(&variable) {
            Ok(settings) => settings.map_or("off".into(), |it| it.url.to_string()),
            Err(error) => error.to_string(),
        }
    }

    #[test]
    fn nothing_is_sent_unless_it_is_asked_for() {
        for variables in [
            "",
            "_ENDPOINT= OTEL_TRACES_EXPORTER=",
            "_PROTOCOL=grpc OTEL_SERVICE_NAME=a _METRICS_ENDPOINT=http://a",
            "_ENDPOINT=http://a OTEL_SDK_DISABLED=TRUE",
            "_ENDPOINT=http://a OTEL_TRACES_EXPORTER=none",
            "OTEL_TRACES_EXPORTER=zipkin OTEL_SDK_DISABLED=true",
        ] {
            assert_eq!(outcome(variables), "off", "{variables}");
        }
    }

    #[test]
    fn the_endpoint_follows_the_specification() {
        for (variables, url) in [
            ("OTEL_TRACES_EXPORTER=otlp", "http://localhost:4318/v1/traces"),
            ("OTEL_TRACES_EXPORTER=console,otlp _PROTOCOL=grpc", "http://localhost:4317/"),
            ("_ENDPOINT=https://a/b/ OTEL_SDK_DISABLED=false", "https://a/b/v1/traces"),
            ("_ENDPOINT=http://a _TRACES_ENDPOINT=http://b/c", "http://b/c"),
            ("_ENDPOINT=a:1 _PROTOCOL=http/protobuf _TRACES_PROTOCOL=grpc", "https://a:1/"),
            ("_ENDPOINT=[::1]:1 _PROTOCOL=grpc _INSECURE=true", "http://[::1]:1/"),
        ] {
            assert_eq!(outcome(variables), url, "{variables}");
        }
    }

    #[test]
    fn a_mistake_is_named_and_not_quoted() {
        for (variables, name) in [
            ("_ENDPOINT=hunter2:4318", "_ENDPOINT"),
            ("OTEL_TRACES_EXPORTER=hunter2", "OTEL_TRACES_EXPORTER"),
            ("_ENDPOINT=http://a _PROTOCOL=http/json", "_PROTOCOL"),
            ("_ENDPOINT=http://a _CLIENT_KEY=hunter2", "_CLIENT_CERTIFICATE"),
            ("_ENDPOINT=http://a OTEL_BSP_MAX_QUEUE_SIZE=99999999999999", "QUEUE_SIZE"),
            ("_ENDPOINT=http://a OTEL_BSP_SCHEDULE_DELAY=0", "SCHEDULE_DELAY"),
        ] {
            let error = outcome(variables);
            assert!(error.contains(name) && !error.contains("hunter2"), "{error}");
        }
    }
}
