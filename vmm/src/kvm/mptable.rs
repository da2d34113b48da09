//! The table that tells a guest about its processors and interrupt lines (Intel MultiProcessor
//! Specification 1.4, chapter 4).

use super::layout::{IO_APIC, IO_APIC_PINS, LOCAL_APIC, MP_TABLE};

const REVISION: u8 = 4;
const APIC_VERSION: u8 = 0x14;
const IO_APIC_VERSION: u8 = 0x11;
const HEADER_LEN: usize = 44;

const PROCESSOR_ENTRY: u8 = 0;
const BUS_ENTRY: u8 = 1;
const IO_APIC_ENTRY: u8 = 2;
const IO_INTERRUPT_ENTRY: u8 = 3;
const LOCAL_INTERRUPT_ENTRY: u8 = 4;

const ENABLED: u8 = 1;
const BOOT_PROCESSOR: u8 = 2;
const VECTORED: u8 = 0;
const NMI: u8 = 1;
const FROM_PIC: u8 = 3;
const EVERY_APIC: u8 = 0xff;

pub fn pointer() -> Vec<u8> {
    let address = (MP_TABLE as u32).to_le_bytes();
    with_checksum([b"_MP_".as_slice(), &address, &[1, REVISION], &[0; 6]].concat(), 10)
}

pub fn table(vcpus: u8) -> Vec<u8> {
    let io_apic_id = vcpus;
    let mut entries: Vec<Vec<u8>> = Vec::new();
    for id in 0..vcpus {
        let flags = if id == 0 { ENABLED | BOOT_PROCESSOR } else { ENABLED };
        // The guest learns the model and its features from CPUID.
        entries.push([[PROCESSOR_ENTRY, id, APIC_VERSION, flags].as_slice(), &[0; 16]].concat());
    }
    entries.push([[BUS_ENTRY, 0].as_slice(), b"ISA   "].concat());
    let io_apic = [IO_APIC_ENTRY, io_apic_id, IO_APIC_VERSION, ENABLED];
    entries.push([io_apic, IO_APIC.to_le_bytes()].concat());
    // KVM wires ISA interrupt n to pin n. On that bus, flags of 0 mean a rising edge.
    for pin in 0..IO_APIC_PINS {
        entries.push(vec![IO_INTERRUPT_ENTRY, VECTORED, 0, 0, 0, pin, io_apic_id, pin]);
    }
    entries.push(vec![LOCAL_INTERRUPT_ENTRY, FROM_PIC, 0, 0, 0, 0, 0, 0]);
    entries.push(vec![LOCAL_INTERRUPT_ENTRY, NMI, 0, 0, 0, 0, EVERY_APIC, 1]);

    let body = entries.concat();
    let table = [
        b"PCMP".as_slice(),
        &((HEADER_LEN + body.len()) as u16).to_le_bytes(),
        &[REVISION, 0],
        b"IGNITE  ",
        b"MICROVM     ",
        &[0; 6],
        &(entries.len() as u16).to_le_bytes(),
        &LOCAL_APIC.to_le_bytes(),
        &[0; 4],
        &body,
    ];
    with_checksum(table.concat(), 7)
}

/// Sets the byte at `index` so that all add up to zero.
fn with_checksum(mut bytes: Vec<u8>, index: usize) -> Vec<u8> {
    bytes[index] = bytes.iter().fold(0, |sum: u8, &byte| sum.wrapping_sub(byte));
    bytes
}
