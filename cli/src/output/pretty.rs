//! `inspect --pretty`: an object's JSON as an outline for people, without what is empty.

use serde_json::Value;

use super::escape;
use super::template::title;

pub fn outline(object: &Value) -> String {
    let mut text = String::new();
    write_fields(object, "", false, &mut text);
    text
}

/// `verbatim` keys are a user's own, such as labels.
fn write_fields(object: &Value, indent: &str, verbatim: bool, text: &mut String) {
    for (key, value) in object.as_object().into_iter().flatten() {
        if is_empty(value) && !verbatim {
            continue;
        }
        let name = if verbatim { escape(key) } else { name(key) };
        let deeper = format!("{indent}  ");
        *text += &format!("{indent}{name}:");
        match value {
            Value::Object(_) => {
                text.push('\n');
                write_fields(
                    value,
                    &deeper,
                    ["labels", "sysctls", "options"].contains(&key.as_str()),
                    text,
                );
            }
            Value::Array(items) => {
                text.push('\n');
                text.extend(items.iter().map(|item| format!("{deeper}{}\n", line(item))));
            }
            _ => *text += &format!(" {}\n", line(value)),
        }
    }
}

fn name(key: &str) -> String {
    let word = |(at, word): (usize, &str)| match word {
        "id" | "ip" | "mtu" | "vm" => word.to_uppercase(),
        "mb" => "(MiB)".into(),
        "ms" => "(ms)".into(),
        _ if at == 0 => title(word),
        _ => word.into(),
    };
    key.split('_').enumerate().map(word).collect::<Vec<_>>().join(" ")
}

fn line(value: &Value) -> String {
    match value {
        Value::String(text) => escape(text),
        Value::Object(fields) => {
            let fields = fields.iter().filter(|(_, value)| !is_empty(value));
            fields.map(|(key, it)| format!("{key}={}", line(it))).collect::<Vec<_>>().join(" ")
        }
        other => escape(&other.to_string()),
    }
}

fn is_empty(value: &Value) -> bool {
    match value {
        Value::Null | Value::Bool(false) => true,
        Value::String(text) => text.is_empty(),
        Value::Array(items) => items.is_empty(),
        Value::Object(fields) => fields.is_empty(),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_what_is_set_is_shown() {
        let service = serde_json::json!({
            "id": "ab", "stack": "", "replicas": 0, "labels": { "a_b": "", "c": "d\ne" },
            "ports": [{ "published": 80, "host_ip": "" }], "spec": { "memory_mb": 64, "tty": false },
        });
        let expected = "ID: ab\nReplicas: 0\nLabels:\n  a_b: \n  c: d\\ne\nPorts:\n  published=80\n\
                        Spec:\n  Memory (MiB): 64\n";
        assert_eq!(super::outline(&service), expected);
    }
}
