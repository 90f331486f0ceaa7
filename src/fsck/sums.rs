//! Checking the tables of checksums, and the files that a damaged one covers.
//!
//! File data gets a new checksum only if the user accepts it as it is.

use std::collections::BTreeSet;

use super::{Checker, Damage, Harm};
use crate::cache::BlockNo;
use crate::error::{Result, sift};
use crate::fs::alloc::{Entries, entries_of};
use crate::fs::file::FileRun;
use crate::layout::{FileType, Ino, SUMS_PER_TABLE, Sum};

impl Checker<'_> {
    /// Makes each table that is in use a sound block. Returns those that may have wrong entries.
    pub(super) fn check_tables(&mut self) -> Result<BTreeSet<BlockNo>> {
        let sb = *self.op.sb();
        let mut damaged = BTreeSet::new();
        for group in 0..sb.ready_groups {
            let mut tables = entries_of(sb, group, 0..sb.data(group).len() as u32);
            tables.retain(|entries| entries.is_table_in_use(&self.groups[group as usize].blocks));
            for entries in tables {
                let Entries { table, label, .. } = entries;
                self.read_ahead(table, label.index, sb.table_blocks());
                if let Err(fault) = self.mend(table, label)? {
                    self.report(fault, "kept as it is, so that a wrong entry fails its block");
                    let remains = sift(self.fs.remains_of_table(&entries))?;
                    self.rewrite(
                        table,
                        label,
                        &remains.unwrap_or([Sum::LOST; SUMS_PER_TABLE as usize]),
                    )?;
                    damaged.insert(table);
                }
            }
        }
        Ok(damaged)
    }

    /// Whether `block` has the checksum of logical block `lbn` of `ino`, if it has any checksum at all.
    pub(super) fn passes_checksum(
        &self,
        ino: Ino,
        lbn: u32,
        block: BlockNo,
    ) -> Result<Option<bool>> {
        let sums = sift(self.fs.read_sums(block, 1))?.unwrap_or_default();
        match sums[..] {
            [sum] if !sum.is_lost() && sum != Sum::ZEROS => {
                Ok(Some(self.sum_of(ino, lbn, block)? == Some(sum)))
            }
            _ => Ok(None),
        }
    }

    /// The checksum of what `block` holds, if that can be read.
    fn sum_of(&self, ino: Ino, lbn: u32, block: BlockNo) -> Result<Option<Sum>> {
        Ok(sift(self.fs.disk().read_raw(block))?.ok().map(|buf| Sum::of(ino, lbn, &buf)))
    }

    /// Finds the files that the `damaged_tables` have cost some content. Or else it accepts all damage.
    pub(super) fn check_content(
        &mut self,
        damaged_tables: &BTreeSet<BlockNo>,
        damage: Damage,
    ) -> Result<()> {
        if damaged_tables.is_empty() && damage == Damage::Refuse {
            return Ok(());
        }
        let fs = self.fs;
        for ino in Vec::from_iter(self.nodes.keys().copied()) {
            let ip = fs.peek(ino)?;
            if ip.file_type() == FileType::File {
                fs.each_run(&ip, 0, |mut run| {
                    run.count = run.count.min(ip.size_in_blocks().saturating_sub(run.lbn));
                    let tables = fs.entries_for(run.first, run.count);
                    let is_hit =
                        tables.iter().any(|entries| damaged_tables.contains(&entries.table));
                    if is_hit || damage == Damage::Accept {
                        self.check_run(run, damage)
                    } else {
                        Ok(())
                    }
                })?;
            }
            if damage == Damage::Accept && (ip.lost_below != 0 || ip.unverified != 0) {
                self.note_accepted(ino);
                self.amend(ino, |ip| (ip.lost_below, ip.unverified) = (0, 0))?;
            }
        }
        Ok(())
    }

    fn check_run(&mut self, run: FileRun, damage: Damage) -> Result<()> {
        let stored = self.fs.read_sums(run.first, run.count)?;
        let mut sums = stored.clone();
        for (n, sum) in (0..).zip(&mut sums).filter(|(_, sum)| **sum != Sum::ZEROS) {
            let block = run.first.plus(n);
            self.read_ahead(block, n, run.count);
            match self.sum_of(run.ino, run.lbn + n, block)? {
                Some(actual) if actual == *sum || damage == Damage::Accept => *sum = actual,
                _ => self.harm(run.ino, Harm::LostContent),
            }
        }
        if sums == stored {
            return Ok(());
        }
        self.note_accepted(run.ino);
        self.op.step(|step| step.store_sums(run.first, &sums))
    }

    fn note_accepted(&mut self, ino: Ino) {
        if self.harmed.entry(ino).or_default().insert(Harm::Unverified) {
            self.report(format_args!("inode {ino} cannot be verified"), "accepted as it is");
        }
    }
}
