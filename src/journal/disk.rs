//! A filesystem's blocks as seen through the cache: metadata is verified when it comes in and
//! sealed when it goes out.

use std::sync::Arc;

use crate::cache::{Addr, BlockNo, Buf, Cache, Config, DevNo};
use crate::device::BlockDevice;
use crate::error::{Error, Result};
use crate::layout::{self, BLOCK64, Kind, LOG_ENDS, Label, MAGIC, SUPERBLOCK, Superblock, VERSION};

#[derive(Clone)]
pub struct Disk {
    pub cache: Arc<Cache>,
    pub dev: DevNo,
    /// The device's size in bytes.
    pub size: u64,
    /// The most blocks to read ahead at a time.
    pub window: u32,
    uuid: [u8; 16],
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
        let mut buf = self.cache.bread(self.addr(block, label.kind))?;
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

    /// Reads each of `blocks`, unverified. Those that are not cached are fetched a window at a time.
    pub fn read_each(&self, blocks: &[BlockNo]) -> impl Iterator<Item = Result<Buf<'_>>> {
        blocks.chunks(self.window.max(1) as usize).flat_map(move |window| {
            for &block in &window[1..] {
                self.cache.read_ahead(self.dev.block(block), 1);
            }
            window.iter().map(move |&block| Ok(self.cache.bread(self.dev.block(block))?))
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
        if !self.cache.discard(self.addr(first, Kind::Data), count)? {
            for block in (0..count).map(|n| first.plus(n)) {
                let mut buf = self.cache.getblk(self.addr(block, Kind::Data))?;
                buf.fill(0);
                buf.set_checked(false);
                buf.bdwrite();
            }
        }
        Ok(())
    }

    /// Reads the superblock at `block`, if one that this release can use is there.
    pub fn superblock_at(&self, block: BlockNo) -> Result<Superblock> {
        if self.size / BLOCK64 <= block.get().into() {
            return Err(Error::damaged(block, "the superblock is missing"));
        }
        let buf = self.cache.bread(self.addr(block, Kind::Superblock))?;
        let sb: Superblock = *layout::body(&buf);
        if sb.magic != MAGIC {
            return Err(Error::damaged(block, "the superblock has no magic number"));
        }
        let intact =
            layout::is_sealed(&sb.uuid, block, &buf) && Kind::Superblock.label().is_on(&buf);
        let newer = match (sb.version, sb.read_features) {
            (..=VERSION, 0) => None,
            (..=VERSION, features) => Some(format!("features {features:#x} need a newer sixfs")),
            (version, _) => Some(format!("format version {version} needs a newer sixfs")),
        };
        match (intact, newer) {
            (true, Some(newer)) => Err(Error::Unusable(newer)),
            (false, Some(newer)) => Err(Error::damaged(block, format!("bad checksum, or {newer}"))),
            (false, None) => Err(Error::damaged(block, "superblock with a bad checksum")),
            (true, None) if sb.version == 0 => Err(Error::damaged(block, "impossible version")),
            (true, None) => sb.check_geometry().map(|()| sb).map_err(|f| Error::damaged(block, f)),
        }
    }

    /// Looks for the backup superblock in each place where it can be.
    pub fn find_backup(&self) -> Result<Option<Superblock>> {
        for block in LOG_ENDS.into_iter().filter_map(BlockNo::new) {
            match self.superblock_at(block) {
                Ok(sb) if sb.backup() == block => return Ok(Some(sb)),
                Ok(_) | Err(Error::Damaged { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    /// Whether this is a sixfs image, even a damaged or a newer one.
    pub fn is_sixfs(&self) -> Result<bool> {
        let first = self.addr(SUPERBLOCK, Kind::Superblock);
        let marked = self.size >= 2 * BLOCK64
            && layout::body::<Superblock>(&self.cache.bread(first)?).magic == MAGIC;
        Ok(marked || self.find_backup()?.is_some())
    }

    /// Reads the superblock, and checks that the device holds all that it describes.
    pub fn superblock(&self) -> Result<Superblock> {
        if !self.is_sixfs()? {
            return Err(Error::Unusable("not a sixfs image".into()));
        }
        let sb = self.superblock_at(SUPERBLOCK)?;
        self.check_size(&sb).map(|()| sb)
    }

    pub fn check_size(&self, sb: &Superblock) -> Result<()> {
        let (has, needs) = (self.size, sb.bytes());
        if has < needs {
            let fault =
                format!("the image is truncated: it has {has} of the filesystem's {needs} bytes");
            return Err(Error::Unusable(fault));
        }
        Ok(())
    }

    /// Writes a superblock in place, outside the journal.
    pub fn put_superblock(&self, block: BlockNo, sb: &Superblock) -> Result<()> {
        let mut buf = self.blank(block, Kind::Superblock.label())?;
        *layout::body_mut(&mut buf) = *sb;
        Ok(buf.bwrite()?)
    }
}
