//! The 16550 serial port that carries the guest's console. It has output only.

mod persist;

use std::io::{self, Write};
use std::sync::{Arc, Mutex};

use vm_superio::Trigger;
use vm_superio::serial::{Error, NoEvents};

pub use self::persist::VERSION as STATE_VERSION;
use super::vm::Irq;
use crate::lock;

pub struct Serial {
    uart: vm_superio::Serial<Line, NoEvents, Output>,
}

impl Serial {
    pub fn new(irq: Irq, console: Box<dyn Write + Send>) -> Self {
        Self { uart: vm_superio::Serial::new(Line(irq), Output(Arc::new(Mutex::new(console)))) }
    }

    pub fn read(&mut self, register: u8) -> u8 {
        self.uart.read(register)
    }

    pub fn write(&mut self, register: u8, value: u8) -> io::Result<()> {
        match self.uart.write(register, value) {
            Err(Error::Trigger(error)) => Err(error),
            // A log that cannot be written loses its lines; that is no reason to end the guest.
            Ok(()) | Err(Error::IOError(_) | Error::FullFifo) => Ok(()),
        }
    }
}

#[derive(Clone)]
struct Line(Irq);

impl Trigger for Line {
    type E = io::Error;

    fn trigger(&self) -> io::Result<()> {
        (self.0)()
    }
}

/// Shared, because restoring builds a new UART round the same console.
#[derive(Clone)]
struct Output(Arc<Mutex<Box<dyn Write + Send>>>);

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        lock(&self.0).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        lock(&self.0).flush()
    }
}
