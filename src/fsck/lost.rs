//! Giving names to the inodes that no directory leads to.

use super::Finding;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::fs::names::New;
use crate::layout::{FileType, Ino};

/// Enters lost inodes in lost+found, as `#number`. Returns how many found no room there.
pub(super) fn adopt(fs: &Fs, lost: &[Ino], findings: &mut Vec<Finding>) -> Result<usize> {
    let mut left = 0;
    for &ino in lost {
        match lost_and_found(fs).and_then(|dir| enter(fs, dir, ino).map(|()| dir)) {
            Ok(Ino::ROOT) => {
                let fault = format!("inode {ino} finds no room in lost+found");
                findings.push(Finding::Fault(fault, "put in the root"));
            }
            Ok(_) => {}
            Err(error @ Error::Refused(_)) => {
                let advice = "still lost: free some space and check again";
                findings.push(Finding::Fault(format!("inode {ino}: {error}"), advice));
                left += 1;
            }
            Err(error) => return Err(error),
        }
    }
    Ok(left)
}

/// Finds or makes lost+found. If the name is taken, or there is no space, the root takes its place.
fn lost_and_found(fs: &Fs) -> Result<Ino> {
    const NAME: &[u8] = b"lost+found";
    let root = fs.peek(Ino::ROOT)?;
    let new = New {
        mode: FileType::Directory.mode(0o700),
        uid: root.uid,
        gid: root.gid,
        ..New::default()
    };
    let found = match fs.find(Ino::ROOT, NAME)? {
        Some(existing) => Ok(existing),
        None => fs.create(Ino::ROOT, Some(NAME), &new),
    };
    match found {
        Ok(dir) if dir.is_dir() && (dir.size > 0 || fs.superblock().free_blocks > 0) => Ok(dir.ino),
        Ok(_) | Err(Error::Refused(_)) => Ok(Ino::ROOT),
        Err(error) => Err(error),
    }
}

fn enter(fs: &Fs, dir: Ino, ino: Ino) -> Result<()> {
    let mut name = format!("#{ino}").into_bytes();
    while fs.find(dir, &name)?.is_some() {
        name.push(b'+');
    }
    fs.begin()?.step(|step| {
        step.need_entry(dir, &name)?;
        step.add_entry(dir, &name, fs.peek(ino)?.target())?;
        // Its old directory may have been all that kept others out.
        let home = fs.peek(dir)?;
        if home.mode & 0o077 != 0 || home.uid != fs.peek(Ino::ROOT)?.uid {
            step.update(ino, |_, ip| {
                ip.close_to_others();
                Ok(())
            })?;
        }
        step.note_moved(ino, dir)
    })
}
