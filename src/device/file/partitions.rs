//! Keeping a filesystem within its partition.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use gptman::GPT;
use gptman::linux::get_sector_size;
use mbrman::MBR;

use super::Image;
use crate::device::BlockDevice;
use crate::sys::stack;

/// The end of an MBR.
const SIGNATURE: [u8; 2] = [0x55, 0xaa];
/// The type of the MBR's one partition on a disk that has a GPT.
const PROTECTIVE: u8 = 0xee;

/// Where an image lies on the disk that it is part of.
struct Position {
    start: u64,
    /// Whether a partition starts there.
    is_partition: bool,
    /// How far it is from there to the next edge of a partition, or to the next part of their table.
    room: Option<u64>,
}

impl Image {
    fn position(&self, path: &Path) -> io::Result<Position> {
        // Only a block device has a sector size of its own.
        let sector = get_sector_size(&mut self.handle.file.try_clone()?).unwrap_or(512) as u32;
        // Behind a loop device, the partition table is in the lowest file, if we can open that.
        if let Some(lowest) = stack::below(path).last()
            && let Ok(disk) = File::open(&lowest.path)
        {
            // A device that shows only a part of the file says nothing of the file's sectors.
            let sector = if lowest.offset == 0 { sector } else { 512 };
            return Position::on(&disk, sector, lowest.offset + self.start);
        }
        Position::on(&self.handle.file, sector, self.start)
    }

    /// Ends the image after `size` bytes or with its partition, if the file goes on. The filesystem
    /// that is there now takes `old` bytes.
    pub(crate) fn keep_to_partition(
        &self,
        path: &Path,
        size: Option<u64>,
        old: u64,
    ) -> io::Result<()> {
        let position = self.position(path)?;
        if let Some(size) = size {
            position.check_fit(size)?;
        }
        if let Some(limit) = size.or(position.room) {
            self.handle.size.fetch_min(limit, Relaxed);
        }
        // The data may be the next partition, in a table of a kind that we do not know.
        let has_known_end = size.is_some() || position.is_partition;
        if !has_known_end && self.is_taken(old..self.size())? {
            let fault = "no partition starts at this offset, and other data follows; give a SIZE";
            return Err(io::Error::other(fault));
        }
        Ok(())
    }

    /// Whether there is data between its first `size` bytes and the end of its partition, file or device.
    pub(crate) fn has_data_after(&self, path: &Path, size: u64) -> io::Result<bool> {
        let whole = Self::open_unlocked(path, self.start)?;
        let room = if self.start == 0 { None } else { self.position(path)?.room };
        Ok(!whole.is_zero(size..room.unwrap_or(whole.size()))?)
    }

    /// Refuses to grow a filesystem from `old` to `new` bytes over something else.
    pub(crate) fn check_room(&self, path: &Path, old: u64, new: u64) -> io::Result<()> {
        let (old, new) = (self.header + old, self.header + new);
        let position = self.position(path)?;
        let is_whole_device = position.start == 0 && !self.handle.file.metadata()?.is_file();
        let has_known_end = position.is_partition || is_whole_device;
        if !has_known_end && self.is_taken(old..new)? {
            return Err(io::Error::other("other data follows the filesystem"));
        }
        position.check_fit(new)
    }
}

impl Position {
    fn on(disk: &File, sector: u32, start: u64) -> io::Result<Self> {
        let Table { partitions, records } = read(disk, sector)?;
        let edges = partitions.iter().flat_map(|partition| [partition.start, partition.end]);
        Ok(Self {
            start,
            is_partition: partitions.iter().any(|partition| partition.start == start),
            room: edges.chain(records).filter(|&edge| edge > start).min().map(|edge| edge - start),
        })
    }

    fn check_fit(&self, size: u64) -> io::Result<()> {
        match self.room {
            Some(room) if size > room => {
                Err(io::Error::other(format!("its partition has only {room} bytes")))
            }
            _ => Ok(()),
        }
    }
}

/// What a partition table says, in bytes.
#[derive(Default)]
struct Table {
    partitions: Vec<Range<u64>>,
    /// Where the table keeps more of itself: a logical partition's record, or the GPT's backup.
    records: Vec<u64>,
}

/// Reads the partition table of `disk`. It is empty if there is none, and an error if it is damaged.
/// As in Linux, the MBR decides: a GPT that it does not protect is left from an earlier table.
fn read(mut disk: &File, sector: u32) -> io::Result<Table> {
    let unreadable = |cause: &dyn std::fmt::Display| {
        io::Error::other(format!("cannot read its partition table: {cause}"))
    };
    let mut first = [0; 512];
    if disk.read_at(&mut first, 0)? < first.len() || !first.ends_with(&SIGNATURE) {
        // A GPT that has lost its MBR still says where other data is.
        return Ok(GPT::find_from(&mut disk).map(|gpt| of_gpt(&gpt)).unwrap_or_default());
    }
    let mbr = MBR::read_from(&mut disk, sector).map_err(|error| unreadable(&error))?;
    if mbr.iter().all(|(_, entry)| entry.sys != PROTECTIVE) {
        return Ok(of_mbr(&mbr));
    }
    Ok(of_gpt(&GPT::find_from(&mut disk).map_err(|error| unreadable(&error))?))
}

fn of_gpt(gpt: &GPT) -> Table {
    let start = |sector: u64| sector.saturating_mul(gpt.sector_size);
    let end = |last: u64| start(last.saturating_add(1));
    let used = gpt.iter().filter(|(_, entry)| entry.is_used());
    Table {
        partitions: used
            .map(|(_, entry)| start(entry.starting_lba)..end(entry.ending_lba))
            .collect(),
        records: vec![end(gpt.header.last_usable_lba)],
    }
}

fn of_mbr(mbr: &MBR) -> Table {
    let bytes = |sectors: u32| u64::from(sectors) * u64::from(mbr.sector_size);
    let range = |first, count| bytes(first)..bytes(first) + bytes(count);
    let used = mbr.iter().filter(|(_, entry)| entry.sectors > 0);
    Table {
        partitions: used.map(|(_, entry)| range(entry.starting_lba, entry.sectors)).collect(),
        records: mbr
            .logical_partitions
            .iter()
            .map(|logical| bytes(logical.absolute_ebr_lba))
            .collect(),
    }
}
