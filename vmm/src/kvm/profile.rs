//! What a guest needs of a machine, so that a move which could only fail is refused at its start.

use ignite_proto::vmm::Description;
use prost::Message;

use super::capacity::Requirements;
use super::parts::Parts;
use super::state::{check_same, check_version, damaged};
use super::{persist, serial, virtio};
use crate::{Error, lock};

fn versions() -> impl Iterator<Item = (&'static str, u32)> {
    let own = [("machine", persist::VERSION), ("serial port", serial::STATE_VERSION)];
    own.into_iter().chain(virtio::STATE_VERSIONS)
}

pub fn describe(parts: &Parts) -> Vec<u8> {
    let Requirements { cpu, tsc_khz } = lock(&parts.requirements).clone();
    // No newer than this guest needs, so that an older node takes all that it can.
    let transport = parts.bus.devices.iter().map(|device| device.state_version()).fold(1, u32::max);
    let needed = |part, newest| if part == virtio::TRANSPORT { transport } else { newest };
    let description = Description {
        versions: versions()
            .map(|(part, newest)| (part.to_owned(), needed(part, newest)))
            .collect(),
        cpu: Some(cpu),
        tsc_khz,
        xsave_bytes: parts.capacity.xsave_bytes,
        vcpus: parts.vcpus.len() as u32,
        devices: parts.bus.devices.len() as u32,
        msrs: lock(&parts.preset_msrs).clone(),
    };
    description.encode_to_vec()
}

pub fn admit(parts: &Parts, description: &[u8]) -> Result<(), Error> {
    let theirs = Description::decode(description).map_err(|_| damaged("machine"))?;
    // A part that only the source knows shows in the count of devices, if this guest has one.
    for (part, newest) in versions() {
        theirs.versions.get(part).map_or(Ok(()), |found| check_version(part, *found, newest))?;
    }
    check_same("vCPUs", theirs.vcpus as usize, parts.vcpus.len())?;
    check_same("devices", theirs.devices as usize, parts.bus.devices.len())?;
    parts
        .capacity
        .check(&Requirements { cpu: theirs.cpu.unwrap_or_default(), tsc_khz: theirs.tsc_khz })?;
    if theirs.xsave_bytes > parts.capacity.xsave_bytes {
        return Err(Error::Restore(format!(
            "its {} bytes of vector registers do not fit this processor",
            theirs.xsave_bytes
        )));
    }
    // The guest's state will overwrite them.
    lock(&parts.vcpus[0]).write_msrs(theirs.msrs)
}
