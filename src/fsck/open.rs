//! Repairing the superblock and the log, as far as it takes to open the filesystem.

use std::collections::BTreeSet;

use super::log::salvage;
use super::{Checker, Finding};
use crate::cache::BlockNo;
use crate::device::BlockDevice;
use crate::disk::Disk;
use crate::error::{Error, Result, sift};
use crate::fs::{Fs, Options};
use crate::layout::{self, Kind, SUPERBLOCK, Superblock};

/// Also returns the blocks whose newest content was lost with the log.
pub(super) fn open(
    device: impl BlockDevice,
    options: &Options,
    findings: &mut Vec<Finding>,
) -> Result<(Fs, BTreeSet<BlockNo>)> {
    let mut disk = options.disk(device)?;
    let sb = restore_superblock(&mut disk, findings)?;
    let fault = match sift(Fs::on_disk(disk.clone(), options.clone()))? {
        Ok(fs) => return Ok((fs, BTreeSet::new())),
        Err(fault) => fault,
    };
    let outdated = salvage(&disk, sb.backup(), fault, findings)?;
    restore_superblock(&mut disk, findings)?;
    Ok((Fs::on_disk(disk, options.clone())?, outdated))
}

fn restore_superblock(disk: &mut Disk, findings: &mut Vec<Finding>) -> Result<Superblock> {
    let fault = match sift(disk.superblock())? {
        Ok(sb) => {
            disk.set_uuid(sb.uuid);
            return Ok(sb);
        }
        Err(fault) => fault,
    };
    let hopeless = || Error::Unusable(format!("{fault}, and there is no backup to use"));
    let sb = disk.find_backup()?.ok_or_else(hopeless)?;
    disk.check_size(&sb)?;
    disk.set_uuid(sb.uuid);
    if !disk.vouches_for(&sb)? {
        let doubt = "the backup may be left from a filesystem that another has replaced";
        findings.push(Finding::Doubt(doubt.into()));
    }
    // The backup lacks the orphan list, so the original is better if it can be had.
    let mended = disk.mend(SUPERBLOCK, |block| layout::mend_bit(&sb.uuid, SUPERBLOCK, block))?;
    if mended && disk.superblock().is_ok() {
        findings.push(Finding::Fault(fault, "one bit put right"));
    } else {
        findings.push(Finding::Fault(fault, "restored from the backup"));
        disk.put_superblock(SUPERBLOCK, &sb)?;
    }
    disk.barrier()?;
    Ok(sb)
}

impl Checker<'_> {
    pub(super) fn check_backup(&mut self) -> Result<()> {
        let sb = *self.op.sb();
        match sift(self.fs.disk().superblock_at(sb.backup())) {
            Ok(Ok(backup)) if backup == sb.for_backup() => return Ok(()),
            Err(error @ Error::Io(_)) => return Err(error),
            _ => {}
        }
        let fault = format!("block {}: the backup superblock is damaged", sb.backup());
        self.report(fault, "rewritten");
        self.rewrite(sb.backup(), Kind::Superblock.label(), &sb.for_backup())
    }
}
