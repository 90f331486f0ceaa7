//! Metadata is verified when it comes in, and sealed with its checksum when it goes out.

use super::Disk;
use crate::cache::{BlockNo, Buf, Marks, Span};
use crate::error::{Error, Result};
use crate::layout::{self, Label};

/// A buffer of metadata is verified once, is sealed for each write, and usually changes again soon.
const METADATA: Marks = Marks::VERIFIED.union(Marks::SEAL).union(Marks::LINGER);

impl Disk {
    /// Reads a metadata block, which must be intact and carry `label`.
    pub fn read(&self, block: BlockNo, label: Label) -> Result<Buf<'_>> {
        let buf = self.cache.bread(self.addr(block, label.kind))?;
        self.verify(buf, label)
    }

    /// Like `read`, and starts reading `ahead`.
    pub fn read_with(&self, block: BlockNo, label: Label, ahead: &[Span]) -> Result<Buf<'_>> {
        if ahead.is_empty() {
            return self.read(block, label);
        }
        let run = self.cache.breada_run(self.addr(block, label.kind), 1, ahead)?;
        self.verify(run.into_first(), label)
    }

    fn verify<'a>(&self, mut buf: Buf<'a>, label: Label) -> Result<Buf<'a>> {
        let block = buf.block();
        let fault =
            |what| Error::damaged(block, format_args!("{} block {what}", label.kind.name()));
        if !buf.marks().contains(Marks::VERIFIED) && !layout::is_sealed(&self.uuid, block, &buf) {
            buf.reject();
            return Err(fault("with a bad checksum"));
        }
        if !label.is_on(&buf) {
            return Err(fault("expected, something else found"));
        }
        buf.set_marks(METADATA);
        Ok(buf)
    }

    /// Returns an empty metadata block with `label`, without reading. The caller must write it.
    pub fn blank(&self, block: BlockNo, label: Label) -> Result<Buf<'_>> {
        let mut buf = self.cache.getblk(self.addr(block, label.kind))?;
        label.stamp(&mut buf);
        buf.set_marks(METADATA);
        Ok(buf)
    }

    /// Gives a buffer the checksum that it will have on disk, if it is to have one.
    pub fn seal(&self, buf: &mut Buf<'_>) {
        if buf.marks().contains(Marks::SEAL) {
            layout::seal(&self.uuid, buf.block(), buf);
        }
    }
}
