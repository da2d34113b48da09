//! Reads the part of a log that a client asked for.

use std::io;

use bytes::Buf;
use ignite_proto::peer::{LogBatch, ReadLogRequest};
use ignite_proto::store::LogRecord;

use super::Log;

pub struct Query {
    position: u64,
    since: i64,
    first_run: u64,
    lines_to_skip: u64,
}

impl Query {
    /// Blocks while it counts the log's lines, if the request asks for its tail.
    pub fn new(log: &Log, request: &ReadLogRequest) -> io::Result<Self> {
        let options = request.options.unwrap_or_default();
        let from = |position| Self {
            position,
            since: options.since,
            first_run: request.first_run,
            lines_to_skip: 0,
        };
        Ok(match (request.position, options.tail) {
            (Some(position), _) => from(position),
            (None, None) => from(0),
            (None, Some(0)) => from(*log.end().borrow()),
            (None, Some(tail)) => {
                let lines_to_skip = from(0).count_lines(log)?.saturating_sub(tail.into());
                Self { lines_to_skip, ..from(0) }
            }
        })
    }

    pub fn position(&self) -> u64 {
        self.position
    }

    /// A last line counts even before it has ended.
    fn count_lines(mut self, log: &Log) -> io::Result<u64> {
        let end = *log.end().borrow();
        let (mut newlines, mut is_open) = (0, false);
        while self.position < end
            && let Some(batch) = self.next(log)?
        {
            for record in batch.records {
                newlines += record.data.iter().filter(|byte| **byte == b'\n').count() as u64;
                is_open = !record.data.ends_with(b"\n");
            }
        }
        Ok(newlines + u64::from(is_open))
    }

    /// `None` once it has caught up.
    pub fn next(&mut self, log: &Log) -> io::Result<Option<LogBatch>> {
        while let Some(frames) = log.read(self.position)? {
            self.position = frames.end();
            let records: Vec<_> = frames.records().filter_map(|record| self.trim(record)).collect();
            if !records.is_empty() {
                return Ok(Some(LogBatch { records, position: self.position }));
            }
        }
        Ok(None)
    }

    fn trim(&mut self, mut record: LogRecord) -> Option<LogRecord> {
        if record.time < self.since || record.run < self.first_run {
            return None;
        }
        while self.lines_to_skip > 0 {
            let newline = record.data.iter().position(|byte| *byte == b'\n')?;
            record.data.advance(newline + 1);
            self.lines_to_skip -= 1;
        }
        Some(record).filter(|record| !record.data.is_empty())
    }
}
