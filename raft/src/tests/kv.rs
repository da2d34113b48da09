//! A key-value state machine. `key=value` sets and `key` deletes; both answer with the old value.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use bytes::Bytes;

use crate::{BoxError, Change, StateMachine};

/// A command that the machine takes for one from a newer release.
pub const FROM_THE_FUTURE: Bytes = Bytes::from_static(b"?");

pub type Records = BTreeMap<Bytes, Bytes>;

pub fn set(key: &str, value: impl AsRef<[u8]>) -> Bytes {
    [key.as_bytes(), b"=", value.as_ref()].concat().into()
}

/// What the machine has published.
#[derive(Clone, Default)]
pub struct View(Arc<Mutex<Published>>);

#[derive(Clone, Default)]
pub struct Published {
    pub index: u64,
    pub records: Records,
    pub restores: u32,
}

impl View {
    pub fn machine(&self) -> Box<dyn StateMachine> {
        Box::new(KvMachine { next: Published::default(), view: self.clone() })
    }

    pub fn now(&self) -> Published {
        self.0.lock().unwrap().clone()
    }

    pub fn get(&self, key: &str) -> Option<String> {
        let published = self.0.lock().unwrap();
        published.records.get(key.as_bytes()).map(|value| String::from_utf8_lossy(value).into())
    }
}

struct KvMachine {
    next: Published,
    view: View,
}

impl StateMachine for KvMachine {
    fn apply(
        &mut self,
        _: u64,
        command: &[u8],
        changes: &mut Vec<Change>,
    ) -> Result<Vec<u8>, BoxError> {
        if command == FROM_THE_FUTURE {
            return Err("unknown command".into());
        }
        let mut halves = command.splitn(2, |&byte| byte == b'=');
        let (key, value) = (halves.next().unwrap(), halves.next());
        changes.push(Change { key: key.to_vec(), value: value.map(<[u8]>::to_vec) });
        let records = &mut self.next.records;
        let old = match value {
            Some(value) => records.insert(key.to_vec().into(), value.to_vec().into()),
            None => records.remove(key),
        };
        Ok(old.unwrap_or_default().into())
    }

    fn restore(
        &mut self,
        records: &mut dyn Iterator<Item = (Vec<u8>, Vec<u8>)>,
    ) -> Result<(), BoxError> {
        self.next.records = records.map(|(key, value)| (key.into(), value.into())).collect();
        self.next.restores += 1;
        Ok(())
    }

    fn publish(&mut self, index: u64) {
        self.next.index = index;
        *self.view.0.lock().unwrap() = self.next.clone();
    }
}
