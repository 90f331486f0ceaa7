//! A file without a name, in which a command keeps data for a while.
//!
//! That data may be from an encrypted image, or for one. So it is always encrypted, with a key that dies with it.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use parking_lot::RwLock;

use super::luks::xts::{UNIT, Xts, random_key};

/// It is made at the first write. What has not been written reads as zeros.
pub struct Temporary {
    dir: PathBuf,
    /// A writer has it alone, since it may share a sector with another.
    made: RwLock<Option<Made>>,
}

struct Made {
    file: File,
    xts: Box<Xts>,
}

impl Temporary {
    pub fn new_in(dir: &Path) -> Self {
        Self { dir: dir.into(), made: RwLock::default() }
    }
}

impl Made {
    /// Reads whole sectors into zeros.
    fn read(&self, sectors: &mut [u8], offset: u64) -> io::Result<()> {
        let mut done = 0;
        while done < sectors.len()
            && let count @ 1.. = self.file.read_at(&mut sectors[done..], offset + done as u64)?
        {
            done += count;
        }
        self.xts.decrypt(sectors, offset / UNIT as u64);
        Ok(())
    }
}

/// Zeros for the sectors that hold `len` bytes at `offset`, and how far into them those start.
fn sectors_around(offset: u64, len: usize) -> (Vec<u8>, usize) {
    let skip = offset as usize % UNIT;
    (vec![0; (skip + len).next_multiple_of(UNIT)], skip)
}

impl FileExt for Temporary {
    fn read_at(&self, out: &mut [u8], offset: u64) -> io::Result<usize> {
        let (mut sectors, skip) = sectors_around(offset, out.len());
        if let Some(made) = &*self.made.read() {
            made.read(&mut sectors, offset - skip as u64)?;
        }
        out.copy_from_slice(&sectors[skip..skip + out.len()]);
        Ok(out.len())
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        let mut slot = self.made.write();
        let made = match &mut *slot {
            Some(made) => made,
            None => slot.insert(Made {
                file: tempfile::tempfile_in(&self.dir)?,
                xts: Xts::new(&random_key()?, UNIT),
            }),
        };
        let (mut sectors, skip) = sectors_around(offset, bytes.len());
        let start = offset - skip as u64;
        // The first sector and the last may have other bytes too.
        for edge in [skip, skip + bytes.len()].into_iter().filter(|edge| edge % UNIT != 0) {
            let sector = &mut sectors[edge / UNIT * UNIT..][..UNIT];
            sector.fill(0);
            made.read(sector, start + (edge / UNIT * UNIT) as u64)?;
        }
        sectors[skip..skip + bytes.len()].copy_from_slice(bytes);
        made.xts.encrypt(&mut sectors, start / UNIT as u64);
        made.file.write_all_at(&sectors, start)?;
        Ok(bytes.len())
    }
}

#[test]
fn it_reads_as_a_file_would_and_holds_nothing_plain() {
    let temporary = Temporary::new_in(&std::env::temp_dir());
    let (mut rng, mut model, mut found) = (fastrand::Rng::with_seed(1), [0; 20_000], [0; 20_000]);
    for _ in 0..50 {
        let (start, len) = (rng.usize(..18_000), rng.usize(1..1500));
        model[start..start + len].fill(rng.u8(1..));
        temporary.write_all_at(&model[start..start + len], start as u64).unwrap();
        temporary.read_exact_at(&mut found[7..], 7).unwrap();
        assert!(found[7..] == model[7..]);
    }
    let len = temporary.made.read().as_ref().unwrap().file.read_at(&mut found, 0).unwrap();
    assert!(!found[..len].windows(8).any(|bytes| bytes[0] != 0 && bytes == [bytes[0]; 8]));
}
