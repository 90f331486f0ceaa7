//! An open file.

use std::fmt;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use nix::errno::Errno;
use parking_lot::Mutex;

use super::Metadata;
use super::attributes::drop_privileges;
use super::session::Session;
use crate::error::{Error, Result, ensure};
use crate::fs::{Change, Recipient};
use crate::layout::{Ino, MAX_FILE_SIZE};

/// The most bytes that are asked of the filesystem at a time. It may have to copy them once more.
const WINDOW: usize = 1 << 20;

/// An open file of a [`Filesystem`], which is used as a [`std::fs::File`] is. [`FileExt`] has its
/// positioned reads and writes.
///
/// It stays usable if it is removed, and if the `Filesystem` is dropped. Writes go to the buffer
/// cache at once, so `flush` does nothing. As in Linux, a change to its content removes its
/// capabilities, and its set-id bits unless the process is root.
pub struct File {
    session: Arc<Session>,
    /// It is held until the file is dropped.
    ino: Ino,
    rights: Rights,
    position: Mutex<u64>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Rights {
    pub read: bool,
    pub write: bool,
    pub append: bool,
}

impl File {
    pub(super) fn new(session: Arc<Session>, ino: Ino, rights: Rights) -> Self {
        Self { session, ino, rights, position: Mutex::new(0) }
    }

    /// Describes the file.
    pub fn metadata(&self) -> io::Result<Metadata> {
        self.session.call(|fs| Ok(Metadata::of(&fs.stat(self.ino)?)))
    }

    /// Cuts the file, or lengthens it with a hole. The position stays where it is.
    pub fn set_len(&self, size: u64) -> io::Result<()> {
        self.session.call(|fs| {
            ensure(self.rights.write && i64::try_from(size).is_ok(), Errno::EINVAL)?;
            drop_privileges(fs, self.ino)?;
            fs.setattr(self.ino, &Change { size: Some(size), ..Change::default() })?;
            Ok(())
        })
    }

    /// Sets the permission, set-id and sticky bits, as fchmod(2) does.
    pub fn set_mode(&self, mode: u32) -> io::Result<()> {
        let change = Change { permissions: Some(mode), ..Change::default() };
        self.session.call(|fs| fs.setattr(self.ino, &change).map(drop))
    }

    /// The parts that are not holes, in order. Copying only these, and the length, keeps a file sparse.
    pub fn data_ranges(&self) -> io::Result<Vec<Range<u64>>> {
        self.session.call(|fs| {
            ensure(!fs.stat(self.ino)?.is_dir(), Errno::EISDIR)?;
            fs.data_ranges(self.ino)
        })
    }

    /// Returns when the file's data and its name are on disk.
    pub fn sync_all(&self) -> io::Result<()> {
        self.session.call(|fs| fs.sync())
    }

    /// Shows `take` at most `len` bytes from `offset` on, in order, and returns how many. There are
    /// fewer only at the file's end, or before an error. The next read then meets that error.
    fn read_range(
        &self,
        offset: u64,
        len: usize,
        mut take: impl FnMut(&[u8]),
    ) -> io::Result<usize> {
        self.session.call(|fs| {
            check_range(offset, len)?;
            ensure(self.rights.read, Errno::EBADF)?;
            let mut done = 0;
            let mut len = len;
            loop {
                let wanted = WINDOW.min(len - done);
                let read = fs.read_with(
                    self.ino,
                    offset + done as u64,
                    wanted,
                    Recipient::MayAskAgain,
                    |bytes| {
                        take(bytes);
                        bytes.len()
                    },
                );
                let count = match read {
                    // `Fs` does not stop short by itself, since the kernel would take that for the end.
                    Err(Error::Mismatch(bad)) if bad.offset > offset + done as u64 => {
                        len = (bad.offset - offset) as usize;
                        continue;
                    }
                    Err(_) if done > 0 => return Ok(done),
                    count => count?,
                };
                done += count;
                if count < wanted || done == len {
                    return Ok(done);
                }
            }
        })
    }

    /// Writes at `offset`, or at the end if the file is for appending. Returns the bytes of the file
    /// that have been written.
    fn write_range(&self, offset: u64, data: &[u8]) -> io::Result<Range<u64>> {
        self.session.call(|fs| {
            check_range(offset, data.len())?;
            ensure(self.rights.write, Errno::EBADF)?;
            if data.is_empty() {
                return Ok(offset..offset);
            }
            drop_privileges(fs, self.ino)?;
            if self.rights.append {
                return fs.append(self.ino, data);
            }
            Ok(offset..offset + fs.write(self.ino, offset, data)? as u64)
        })
    }
}

/// Linux refuses a range that does not fit in signed offsets.
fn check_range(offset: u64, len: usize) -> Result<()> {
    ensure(i64::try_from(offset.saturating_add(len as u64)).is_ok(), Errno::EINVAL)
}

impl FileExt for File {
    fn read_at(&self, out: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut filled = 0;
        self.read_range(offset, out.len(), |bytes| {
            out[filled..][..bytes.len()].copy_from_slice(bytes);
            filled += bytes.len();
        })
    }

    /// As in Linux, a file that is for appending ignores the offset.
    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<usize> {
        let written = self.write_range(offset, data)?;
        Ok((written.end - written.start) as usize)
    }
}

impl Read for &File {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let mut position = self.position.lock();
        let count = self.read_at(out, *position)?;
        *position += count as u64;
        Ok(count)
    }

    fn read_vectored(&mut self, mut parts: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        let mut position = self.position.lock();
        let len = parts.iter().map(|part| part.len()).sum();
        let count = self.read_range(*position, len, |mut bytes| {
            let copied = bytes.read_vectored(parts).unwrap_or(0);
            IoSliceMut::advance_slices(&mut parts, copied);
        })?;
        *position += count as u64;
        Ok(count)
    }

    /// Reads a small file in one request, where the default would take several growing ones.
    fn read_to_end(&mut self, out: &mut Vec<u8>) -> io::Result<usize> {
        let mut position = self.position.lock();
        let old_len = out.len();
        loop {
            let left = self.metadata()?.len().saturating_sub(*position) as usize;
            out.try_reserve(left).map_err(|_| ErrorKind::OutOfMemory)?;
            let count = self.read_range(*position, left, |bytes| out.extend_from_slice(bytes))?;
            *position += count as u64;
            if count == left {
                return Ok(out.len() - old_len);
            }
        }
    }
}

impl Write for &File {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let mut position = self.position.lock();
        let written = self.write_range(*position, data)?;
        *position = written.end;
        Ok((written.end - written.start) as usize)
    }

    /// Writes all parts as one, so that no other thread's append comes between them.
    fn write_vectored(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        let mut joined = Vec::new();
        joined.try_reserve(parts.iter().map(|part| part.len()).sum())?;
        parts.iter().for_each(|part| joined.extend_from_slice(part));
        self.write(&joined)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for &File {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let mut position = self.position.lock();
        *position = self.session.call(|fs| {
            let new = match to {
                SeekFrom::Start(offset) => Some(offset),
                SeekFrom::Current(distance) => position.checked_add_signed(distance),
                SeekFrom::End(distance) => fs.stat(self.ino)?.size.checked_add_signed(distance),
            };
            Ok(new.filter(|&offset| offset <= MAX_FILE_SIZE).ok_or(Errno::EINVAL)?)
        })?;
        Ok(*position)
    }
}

impl Read for File {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        (&*self).read(out)
    }

    fn read_vectored(&mut self, parts: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        (&*self).read_vectored(parts)
    }

    fn read_to_end(&mut self, out: &mut Vec<u8>) -> io::Result<usize> {
        (&*self).read_to_end(out)
    }
}

impl Write for File {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        (&*self).write(data)
    }

    fn write_vectored(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        (&*self).write_vectored(parts)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for File {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        (&*self).seek(to)
    }
}

impl Drop for File {
    fn drop(&mut self) {
        // If a removed file cannot be freed now, the next commit or the close tries again.
        let _ = self.session.call(|fs| fs.forget(self.ino, 1));
    }
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("File").field("ino", &self.ino.0).field("rights", &self.rights).finish()
    }
}
