//! `[[ADDRESS:]PUBLISHED:]TARGET[/PROTOCOL]`, where each port may be a range.

use ignite_parse::port::{self, Short, range};

use crate::node::{Node, Result, Value};
use crate::shape::Context;

pub fn expand(node: &mut Node, context: &Context<'_>) -> Result<()> {
    let Value::List(items) = &mut node.value else { return Ok(()) };
    for item in std::mem::take(items) {
        match item.as_text() {
            Some(_) => items.extend(parse(&item, context)?),
            None => items.push(item),
        }
    }
    for port in items.iter_mut().filter(|port| matches!(port.value, Value::Map(_))) {
        port.or_insert("mode", Value::Text("ingress".into()));
        if let Value::Text(protocol) =
            &mut port.or_insert("protocol", Value::Text("tcp".into())).value
        {
            protocol.make_ascii_lowercase();
        }
    }
    Ok(())
}

pub fn check_published(node: &mut Node, _: &Context<'_>) -> Result<()> {
    let text = node.expect_text()?;
    if text.is_empty() || range(text).is_some() {
        Ok(())
    } else {
        Err(node.unexpected("a port, or a range of them"))
    }
}

fn parse(item: &Node, context: &Context<'_>) -> Result<Vec<Node>> {
    let (text, invalid) =
        (item.expect_text()?, || item.unexpected("[[ADDRESS:]PUBLISHED:]TARGET[/PROTOCOL]"));
    let Short { address, published, target, protocol } = Short::split(text);
    let (address, targets) = port::address(address).zip(range(target)).ok_or_else(invalid)?;
    let sources = range(published);
    if sources.is_none() && !published.is_empty() {
        return Err(invalid());
    }
    // One target may be published on whichever port of a range is free.
    let sources = sources.filter(|_| targets.len() > 1);
    if sources.as_ref().is_some_and(|sources| sources.len() != targets.len()) {
        return Err(item.at.error("its two ranges differ in length"));
    }
    context.budget.spend(targets.len() * 6, targets.len() * protocol.len(), &item.at)?;
    let port = |(step, target): (usize, u16)| {
        let published = sources
            .as_ref()
            .map_or(published.into(), |all| (usize::from(*all.start()) + step).to_string());
        let fields = [
            ("target", target.to_string()),
            ("published", published),
            ("host_ip", address.into()),
            ("protocol", protocol.into()),
        ];
        item.at.map(
            fields
                .into_iter()
                .filter(|(_, text)| !text.is_empty())
                .map(|(key, text)| (key, Value::Text(text))),
        )
    };
    Ok(targets.enumerate().map(port).collect())
}
