//! Any text as each kind of value, and any bytes as text.

use ignite_seeded::Target;

use crate::security::Security;
use crate::{device, duration, logging, mount, placeholder, port, size, text, time, tmpfs, ulimit};

pub const VALUES: Target = Target { name: "values", seeds: value_seeds, run: read_value };
pub const TEXT: Target = Target { name: "text", seeds: text_seeds, run: read_text };
pub const LOGGING: Target = Target { name: "logging", seeds: logging_seeds, run: read_logging };

fn value_seeds() -> Vec<Vec<u8>> {
    let seeds = [
        "1.5 GiB",
        "-1",
        "1w2h3.5s4µs",
        "1hour 5min",
        "2025-01-02T05:30:00.25+05:30",
        "[::1]:8-9:80/udp",
        "noexec,exec,size=5%,uid=7,mode=750",
        "nofile=1:-1",
        r#"src=a,"volume-opt=o=addr=nas,rw","say ""x""",ro"#,
        "a {{- .Task.Slot }}{{index .Service.Labels \"k\"}}",
    ];
    seeds.map(Vec::from).into()
}

fn read_value(input: &[u8]) -> bool {
    let text = &String::from_utf8_lossy(input);
    let (size, duration) = (size::compose(text), duration::compose(text));
    assert!(size.is_some() || size::flag(text).is_err(), "only a flag takes the size {text:?}");
    if let Some(shown) = duration.filter(|it| *it <= duration::MAX).map(duration::show) {
        assert!(duration::compose(&shown).is_some(), "{text:?} is shown as {shown:?}");
    }
    let short = port::Short::split(text);
    let is_port = port::address(short.address).and(port::range(short.target)).is_some();
    let (is_duration, is_time) = (duration::flag(text).is_ok(), time::flag(text, 0).is_ok());
    let folder = tmpfs::options(text);
    assert!(folder.options.iter().all(|word| tmpfs::is_option(word)), "{text:?} gives {folder:?}");
    if let Ok(fields) = mount::fields(text) {
        let quoted =
            Vec::from_iter(fields.iter().map(|it| format!("\"{}\"", it.replace('"', "\"\""))));
        assert_eq!(mount::fields(&quoted.join(",")), Ok(fields), "{text:?}");
    }
    let is_filled =
        placeholder::fill(text, |_| "1".into()) != *text && placeholder::mistake(text).is_none();
    let is_setting = is_filled
        || device::is_in_guest(text)
        || folder.unknown.is_empty()
        || mount::fields(text).is_ok_and(|fields| fields.len() > 1)
        || ulimit::flag(text).is_some()
        || Security::read(text).is_some();
    size.is_some() || duration.is_some() || is_duration || is_time || is_port || is_setting
}

fn text_seeds() -> Vec<Vec<u8>> {
    let text = "\u{feff}café 🔥\r\n\u{1a}";
    let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    vec![text.into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
}

fn read_text(input: &[u8]) -> bool {
    let Ok(text) = text::decode_file(input) else { return false };
    let saved_again = format!("\u{feff}{text}");
    assert_eq!(text::decode_file(saved_again.as_bytes()), Ok(text));
    true
}

fn logging_seeds() -> Vec<Vec<u8>> {
    let seeds = [
        "syslog;syslog-address=tcp+tls://[::1]:6514;syslog-facility=local1;syslog-tls-ca-cert=/c",
        "journald;tag=a{{- .Name}}{{index .ContainerLabels \"k\"}};env-regex=^(A|B){2}.*",
        "gelf;gelf-address=udp://a.test:1;gelf-compression-level=-1;labels=a,b",
        "fluentd;fluentd-address=unix:///s;fluentd-request-ack=T;fluentd-read-timeout=1m2s",
    ];
    seeds.map(Vec::from).into()
}

fn read_logging(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let (driver, options) = text.split_once(';').unwrap_or((&text, ""));
    let pairs = options.split(';').filter_map(|pair| pair.split_once('='));
    let options = pairs.map(|(name, value)| (name.into(), value.into())).collect();
    let Ok(Some(settings)) = logging::read(driver, &options) else { return false };
    let tag =
        logging::tag::fill(&settings.tag, |it| settings.env.has(&format!("{it:?}")).to_string());
    assert!(!tag.contains("{{"), "{text:?} gives the tag {tag:?}");
    true
}

#[test]
fn no_value_or_text_panics() {
    VALUES.check(20_000);
    TEXT.check(2000);
    LOGGING.check(5000);
}
