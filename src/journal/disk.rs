//! A filesystem's blocks as seen through the cache: metadata is verified when it comes in and
//! sealed when it goes out.

use std::sync::Arc;

use crate::cache::{Addr, BlockNo, Buf, Cache, Config, DevNo, Span};
use crate::device::BlockDevice;
use crate::error::{Error, Result, sift};
use crate::layout::{self, Kind, Label};

#[derive(Clone)]
pub struct Disk {
    pub cache: Arc<Cache>,
    pub dev: DevNo,
    /// The device's size in bytes.
    pub size: u64,
    /// The most blocks to read ahead at a time.
    pub window: u32,
    pub uuid: [u8; 16],
}

impl Disk {
    /// Puts `device` behind a new cache. Metadata cannot be read before `set_uuid`.
    pub fn new(device: impl BlockDevice, config: &Config) -> Result<Self> {
        let cache = Cache::new(config.clone())
            .map_err(|cause| Error::Unusable(format!("cannot make the cache: {cause}")))?;
        let size = device.size();
        let dev = cache.attach(device);
        Ok(Self { dev, cache: Arc::new(cache), size, window: 0, uuid: [0; 16] })
    }

    pub fn set_uuid(&mut self, uuid: [u8; 16]) {
        self.uuid = uuid;
        self.cache.set_seal(self.dev, Arc::new(move |at, block| layout::seal(&uuid, at, block)));
    }

    pub fn addr(&self, block: BlockNo, kind: Kind) -> Addr {
        self.dev.block(block).tagged(kind as u8)
    }

    /// Reads a metadata block, which must be intact and carry `label`.
    pub fn read(&self, block: BlockNo, label: Label) -> Result<Buf<'_>> {
        self.verify(self.cache.bread(self.addr(block, label.kind))?, label)
    }

    /// `read`, and starts reading `ahead`.
    pub fn read_with(&self, block: BlockNo, label: Label, ahead: &[Span]) -> Result<Buf<'_>> {
        if ahead.is_empty() {
            return self.read(block, label);
        }
        self.verify(
            self.cache.breada_run(self.addr(block, label.kind), 1, ahead)?.into_first(),
            label,
        )
    }

    fn verify<'a>(&self, mut buf: Buf<'a>, label: Label) -> Result<Buf<'a>> {
        let block = buf.block();
        let fault =
            |what| Error::damaged(block, format_args!("{} block {what}", label.kind.name()));
        if !buf.is_checked() && !layout::is_sealed(&self.uuid, block, &buf) {
            buf.reject();
            return Err(fault("with a bad checksum"));
        }
        if !label.is_on(&buf) {
            return Err(fault("expected, something else found"));
        }
        buf.set_checked(true);
        Ok(buf)
    }

    /// Reads a block, unverified.
    pub fn read_raw(&self, block: BlockNo) -> Result<Buf<'_>> {
        Ok(self.cache.bread(self.dev.block(block))?)
    }

    /// Reads each of `blocks`, unverified. Those that are not cached are fetched a window at a time.
    pub fn read_each(&self, blocks: &[BlockNo]) -> impl Iterator<Item = Result<Buf<'_>>> {
        blocks.chunks(self.window.max(1) as usize).flat_map(move |window| {
            if window.len() > 1 {
                self.cache
                    .read_spans(&Vec::from_iter(window.iter().map(|&b| (self.dev.block(b), 1))));
            }
            window.iter().map(move |&block| self.read_raw(block))
        })
    }

    /// Returns an empty metadata block with `label`, without reading. The caller must write it.
    pub fn blank(&self, block: BlockNo, label: Label) -> Result<Buf<'_>> {
        let mut buf = self.cache.getblk(self.addr(block, label.kind))?;
        label.stamp(&mut buf);
        buf.set_checked(true);
        Ok(buf)
    }

    /// Gives a buffer the checksum that it will have on disk.
    pub fn seal(&self, buf: &mut Buf<'_>) {
        if buf.is_checked() {
            layout::seal(&self.uuid, buf.block(), buf);
        }
    }

    /// Fills blocks with zeros, without writing them if the device can.
    pub fn zero(&self, first: BlockNo, count: u32) -> Result<()> {
        // Unlike that request, a delayed write that fails can be tried again.
        if !self.cache.zero(self.addr(first, Kind::Data), count).unwrap_or(false) {
            for block in (0..count).map(|n| first.plus(n)) {
                let mut buf = self.cache.getblk(self.addr(block, Kind::Data))?;
                buf.fill(0);
                buf.set_checked(false);
                buf.mark_old();
                buf.bdwrite();
            }
        }
        Ok(())
    }

    /// Rewrites a block in place, outside the journal, if `mend` changes it for the better.
    pub fn mend(&self, block: BlockNo, mend: impl FnOnce(&mut [u8]) -> bool) -> Result<bool> {
        let Ok(mut buf) = sift(self.read_raw(block))? else { return Ok(false) };
        let mended = mend(&mut buf);
        if mended {
            buf.bwrite()?;
        }
        Ok(mended)
    }
}
