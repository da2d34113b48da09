//! A guest that has booted and done nothing else, from which any number of machines can branch.
//!
//! It is no stored format: its file has no name and is never synced, and goes with this process.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use ignite_vmm::{
    Extent, Layers, Machine, Mobility, PAGE, PageMap, PageSet, Paged, Region, Streamed,
};

use crate::Error;
use crate::layer::room;

const BUFFER_BYTES: usize = 256 << 10;

pub enum Booted {
    Kvm { memory: Layers, state: Vec<u8> },
    Qemu { stream: File },
}

impl Booted {
    /// Copies a machine whose guest has let go of its disks, into a file on the disk of `folder`.
    /// The guest runs on, whatever the outcome.
    pub fn capture(machine: &dyn Machine, folder: &Path) -> Result<Self, Error> {
        let file = tempfile::tempfile_in(folder).map_err(cannot_write)?;
        let copied = machine.pause().map_err(Error::from).and_then(|()| match machine.mobility() {
            Mobility::Paged(paged) => copy_paged(&*paged, file),
            Mobility::Streamed(streamed) => copy_streamed(&*streamed, file),
        });
        machine.resume()?;
        copied
    }

    /// Fills a prepared machine, which stays paused. Its disks may be of any size, and the rest must be
    /// as in the machine that was captured.
    pub fn fill(&self, machine: &dyn Machine) -> Result<(), Error> {
        match (self, machine.mobility()) {
            (Self::Kvm { memory, state }, Mobility::Paged(paged)) => {
                paged.map_ram(memory)?;
                Ok(paged.restore_as_new(state)?)
            }
            (Self::Qemu { stream }, Mobility::Streamed(streamed)) => {
                let mut stream =
                    BufReader::with_capacity(BUFFER_BYTES, Reader { stream, offset: 0 });
                Ok(streamed.load(&streamed.describe()?, &mut stream)?)
            }
            _ => Err(Error::Unfit("the guest booted on another engine".into())),
        }
    }
}

fn copy_paged(machine: &dyn Paged, file: File) -> Result<Booted, Error> {
    let state = machine.save()?;
    let Some(&(Region::Ram, size)) = machine.regions().first() else {
        return Err(ignite_vmm::Error::Stopped.into());
    };
    machine.start_tracking()?;
    let touched = machine.take_dirty(Region::Ram);
    machine.stop_tracking()?;

    file.set_len(size).map_err(cannot_write)?;
    let (mut kept, mut buffer) = (PageSet::default(), Vec::new());
    for piece in touched?.into_iter().flat_map(Extent::pieces) {
        let data = room(&mut buffer, piece);
        machine.read(Region::Ram, piece.offset, data)?;
        let pages = (piece.offset..).step_by(PAGE as usize).zip(data.chunks(PAGE as usize));
        for (offset, page) in pages.filter(|(_, page)| **page != [0; PAGE as usize]) {
            file.write_all_at(page, offset).map_err(cannot_write)?;
            kept.insert(offset, PAGE);
        }
    }
    let map = PageMap::empty(size).overlaid(&kept.into_extents(), 0);
    Ok(Booted::Kvm { memory: Layers::new(map, vec![file]).map_err(cannot_write)?, state })
}

fn copy_streamed(machine: &dyn Streamed, stream: File) -> Result<Booted, Error> {
    let mut sink = BufWriter::with_capacity(BUFFER_BYTES, &stream);
    machine.save(&mut sink)?;
    sink.flush().map_err(cannot_write)?;
    drop(sink);
    Ok(Booted::Qemu { stream })
}

fn cannot_write(cause: io::Error) -> Error {
    Error::io("store the booted guest")(cause)
}

/// Several machines may be filled at once, so none moves the file's own position.
struct Reader<'a> {
    stream: &'a File,
    offset: u64,
}

impl Read for Reader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.read_at(buffer, self.offset).inspect(|count| self.offset += *count as u64)
    }
}
