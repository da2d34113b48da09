//! The serial port's saved state.

use ignite_proto::vmm::SerialState;
use vm_superio::serial::NoEvents;

use super::Serial;
use crate::Error;
use crate::kvm::state::{check_version, decode};

pub const VERSION: u32 = 1;

impl Serial {
    pub fn save(&self) -> SerialState {
        let state = self.uart.state();
        let registers = vec![
            state.baud_divisor_low,
            state.baud_divisor_high,
            state.interrupt_enable,
            state.interrupt_identification,
            state.line_control,
            state.line_status,
            state.modem_control,
            state.modem_status,
            state.scratch,
        ];
        SerialState {
            version: VERSION,
            registers: registers.into(),
            unread: state.in_buffer.into(),
        }
    }

    /// May raise an interrupt, so the interrupt controllers are restored first.
    pub fn restore(&mut self, saved: &SerialState) -> Result<(), Error> {
        check_version("serial port", saved.version, VERSION)?;
        let registers: [u8; 9] = decode("serial port", &saved.registers)?;
        let state = vm_superio::SerialState {
            baud_divisor_low: registers[0],
            baud_divisor_high: registers[1],
            interrupt_enable: registers[2],
            interrupt_identification: registers[3],
            line_control: registers[4],
            line_status: registers[5],
            modem_control: registers[6],
            modem_status: registers[7],
            scratch: registers[8],
            in_buffer: saved.unread.to_vec(),
        };
        let (line, output) = (self.uart.interrupt_evt().clone(), self.uart.writer().clone());
        self.uart = vm_superio::Serial::from_state(&state, line, NoEvents, output)
            .map_err(|error| Error::Restore(format!("serial port: {error}")))?;
        Ok(())
    }
}
