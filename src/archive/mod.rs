//! Trees of files outside a filesystem: directories, tar archives, V6 disks and other images.
//!
//! A [`Source`] is first read into a [`Tree`], which holds everything but the files' bytes. So the
//! size is known before the image is touched, and the image does not depend on the source's order.
//! What an image cannot keep is left out, and [reported](report). Damage refuses the whole source.

mod attributes;
mod bytecode;
mod changes;
mod fill;
mod host;
mod host_file;
mod layer;
#[cfg(test)]
mod midway_tests;
mod node;
mod output;
mod packing;
mod place;
mod replacement;
mod report;
mod rights;
mod rules;
mod single;
mod size;
mod spool;
mod stored;
pub mod tar;
#[cfg(test)]
mod tests;
mod tree;
mod twins;
mod v6;
pub mod walk;

use std::fs::File;
use std::io;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};

pub use output::{Identity, Output};
use packing::PACKING_CACHE;
pub use rights::Rights;
pub use rules::{Pattern, Rules};
pub use single::SingleFile;
pub use size::{Count, Needs};
use tar::Input;
pub use tree::Tree;

use crate::device::{Access, GRACE, Image, reader};
use crate::fs::{Fs, Options, cache_of};
use crate::layout::{BLOCK, Superblock, starts_plain};
use crate::volume::stream::Stream;
use crate::volume::v6::{Disk, is_v6};
use crate::volume::{Kind, Secrets, Volume, is_url, looks_encrypted};

/// Every format that we know can be recognised by this many of its first bytes.
const SIGNATURES: usize = 8192;
const NOT_A_DIRECTORY: &str = "--dereference works only on a directory";
const IMAGE: &str = "a sixfs image";
const DAMAGED_TAR: &str = "a tar archive whose first header is damaged or cut short";

pub enum Source {
    Directory(PathBuf),
    Tar(Input),
    V6(Disk),
    Image(Arc<Fs>),
    /// Anything else, with the name of its format if that is known.
    Other(Option<&'static str>),
}

impl Source {
    /// Recognises what is at `path`, or on standard input for `-`, by its first bytes.
    pub fn open(path: &Path, secrets: &Secrets) -> Result<Self> {
        if path == "-" {
            Self::recognise(Stream::new(io::stdin()), None)
        } else if path.is_dir() {
            Ok(Self::Directory(path.into()))
        } else if is_image(path)? {
            let volume = Volume::open(path, Access::Inspect, 0, GRACE, secrets)?;
            let options = Options { cache: cache_of(PACKING_CACHE), ..Options::for_reading() };
            Ok(Self::Image(Arc::new(volume.content.into_fs(options)?)))
        } else {
            let file = Arc::new(File::open(path)?);
            Self::recognise(Stream::new(file.clone()), is_one_file(path).then_some(file))
        }
    }

    /// The superblock, if it is an image.
    pub fn superblock(&self) -> Option<Superblock> {
        match self {
            Self::Image(fs) => Some(fs.superblock()),
            _ => None,
        }
    }

    /// `file` is the file behind `stream`, if its bytes can be read a second time.
    fn recognise(mut stream: Stream<'static>, mut file: Option<Arc<File>>) -> Result<Self> {
        // Look for tar first, because its first member's name may start like a compressed file.
        if !tar::is_header(stream.peek(SIGNATURES)?) {
            let (decompressed, was_compressed) = stream.decompress()?;
            stream = decompressed;
            if was_compressed {
                file = None;
            }
        }
        let start = stream.peek(tar::EMPTY + 1)?;
        Ok(if tar::is_header(start) || tar::is_empty(start) {
            Self::Tar(Input::new(stream, file)?)
        } else if is_v6(start) {
            Self::V6(Disk::load(stream)?)
        } else {
            Self::Other(name_of(start))
        })
    }

    /// Reads a pipe to its end, so that whatever writes to it has finished.
    pub fn receive(self) -> Result<Self> {
        match self {
            Self::Tar(input) => Ok(Self::Tar(tar::receive(input)?)),
            other => Ok(other),
        }
    }

    /// Adds its content to `tree`, below `place`. The file `image` is left out of a directory.
    pub fn read(self, tree: &mut Tree<'_>, place: &[u8], image: &Path) -> Result<()> {
        let may_dereference = matches!(self, Self::Directory(_));
        ensure!(may_dereference || !tree.rules.dereference, NOT_A_DIRECTORY);
        let top = tree.make_directories(place)?;
        match self {
            Self::Directory(path) => host::read(tree, top, &path, image)?,
            Self::Tar(input) => tar::read(tree, top, input)?,
            Self::V6(disk) => v6::read(tree, top, disk)?,
            Self::Image(fs) => stored::read(tree, top, &fs)?,
            Self::Other(format) => return Err(Self::refusal(format)),
        }
        tree.check_not_saved_image(top)
    }

    /// The error for a source of some other `format`.
    pub fn refusal(format: Option<&str>) -> anyhow::Error {
        match format {
            Some(DAMAGED_TAR) => anyhow!("it is {DAMAGED_TAR}"),
            Some(IMAGE) => anyhow!("an image cannot be read from a pipe or from standard input"),
            Some(name) => anyhow!("it is {name}, not a directory, a tar archive or a V6 disk"),
            None => anyhow!("not a directory, a tar archive, a V6 disk or an image"),
        }
    }
}

/// Whether `path` names a regular file or a block device.
fn is_one_file(path: &Path) -> bool {
    path != "-"
        && path.metadata().is_ok_and(|meta| meta.is_file() || meta.file_type().is_block_device())
}

fn is_image(path: &Path) -> io::Result<bool> {
    // The files in /proc look empty, and cannot be opened as images.
    let is_empty = path.metadata().is_ok_and(|meta| meta.is_file() && meta.len() == 0);
    if !is_url(path) && (!is_one_file(path) || is_empty) {
        return Ok(false);
    }
    Ok(matches!(Kind::at(path, 0)?, Kind::Plain | Kind::Packed))
}

/// Says in a few words what a file holds, if that is known.
pub fn name_content(image: &Image) -> Option<&'static str> {
    if looks_encrypted(image) {
        return Some("an encrypted image");
    }
    match Kind::of(image) {
        Ok(Kind::Plain) => return Some(IMAGE),
        Ok(Kind::Packed) => return Some("a packed image"),
        Ok(Kind::V6) => return Some("a V6 disk"),
        _ => {}
    }
    let (mut stream, _) = Stream::new(reader(image.share())).decompress().ok()?;
    let start = stream.peek(SIGNATURES).ok()?;
    if tar::is_header(start) { Some("a tar archive") } else { name_of(start) }
}

/// The name of a format that we do not read, if `start` is that of one.
fn name_of(start: &[u8]) -> Option<&'static str> {
    const FORMATS: &[(usize, &[u8], &str)] = &[
        (257, b"ustar\0", DAMAGED_TAR),
        (257, b"ustar  \0", DAMAGED_TAR),
        (0, b"PK\x03\x04", "a zip archive"),
        (0, b"PK\x05\x06", "a zip archive"),
        (0, b"070701", "a cpio archive"),
        (0, b"070702", "a cpio archive"),
        (0, b"070707", "a cpio archive"),
        (0, b"\xc7\x71", "a cpio archive"),
        (0, b"\x71\xc7", "a cpio archive"),
        (0, b"LUKS\xba\xbe", "an encrypted image"),
        (0, b"hsqs", "a squashfs image"),
        (1080, b"\x53\xef", "an ext2, ext3 or ext4 image"),
        (0, b"7z\xbc\xaf\x27\x1c", "a 7-Zip archive"),
        (0, b"\x04\x22\x4d\x18", "compressed with lz4"),
        (0, b"\x89LZO", "compressed with lzop"),
        (0, b"\x5d\0\0", "compressed with lzma"),
        (0, b"LZIP\x01", "compressed with lzip"),
        (0, b"\x1f\x9d", "compressed with compress"),
    ];
    if starts_plain(start) {
        return Some(IMAGE);
    }
    for &(offset, magic, name) in FORMATS {
        if start.get(offset..offset + magic.len()) == Some(magic) {
            return Some(name);
        }
    }
    None
}

fn is_zeros(bytes: &[u8]) -> bool {
    // Comparing slices is much faster than testing each byte.
    bytes.chunks(BLOCK).all(|block| *block == [0; BLOCK][..block.len()])
}
