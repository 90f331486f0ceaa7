//! One of the two trees, with the files that are open in it.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use memmap2::MmapMut;
use nix::errno::Errno;
use nix::fcntl::{self, OFlag};
use nix::sys::stat::{Mode, umask};

use crate::call::Call;
use crate::user::{ROOT, User};
use crate::{intended, look};

pub const SLOTS: usize = 3;

/// Stands for a descriptor, whose number differs between the sides.
#[derive(Clone, Copy, Debug)]
pub struct Slot(pub usize);

pub struct Side {
    root: PathBuf,
    pub umask: Mode,
    files: [Option<File>; SLOTS],
    maps: [Option<MmapMut>; SLOTS],
}

impl Side {
    pub fn new(root: &str) -> io::Result<Self> {
        let (files, maps) = Default::default();
        Ok(Self { root: fs::canonicalize(root)?, umask: Mode::empty(), files, maps })
    }

    pub fn enter(&self) -> io::Result<()> {
        umask(self.umask);
        std::env::set_current_dir(&self.root)
    }

    /// Makes a call. Returns its result, and then lines on the files that it may have changed.
    pub fn step(&mut self, user: &User, call: &Call, timed: bool) -> io::Result<Vec<String>> {
        self.enter()?;
        let before = timed.then(|| self.stamps(call));
        user.assume()?;
        let result = call.make(self).map_or_else(|e| e.to_string(), |text| format!("ok {text}"));
        ROOT.assume()?;
        let mut lines = vec![result];
        for (name, path) in self.subjects(call) {
            lines
                .push(format!("{name}: {}", look::status(&path).unwrap_or_else(|e| e.to_string())));
        }
        if let Some(before) = before {
            for (name, now) in self.stamps(call) {
                let then = before.iter().find(|(_, then)| then.ino() == now.ino());
                lines
                    .extend(then.map(|(_, then)| format!("{name}: {}", look::changes(then, &now))));
            }
        }
        Ok(lines)
    }

    /// Closes everything, and describes the whole tree.
    pub fn finish(&mut self) -> io::Result<Vec<String>> {
        (self.files, self.maps) = Default::default();
        self.enter()?;
        look::walk(".")?.iter().map(|path| look::describe(path)).collect()
    }

    /// The call's paths, their directories and the open files, each with a name for the report.
    fn subjects(&self, call: &Call) -> Vec<(String, String)> {
        let paths = call.paths().into_iter().flat_map(|path| Path::new(path).ancestors().take(2));
        let named = paths.map(|path| (path.display().to_string(), path.display().to_string()));
        let open = self.files.iter().enumerate().filter_map(|(slot, file)| {
            Some((format!("slot {slot}"), format!("/proc/self/fd/{}", file.as_ref()?.as_raw_fd())))
        });
        named.chain(open).collect()
    }

    /// The subjects whose times can be compared.
    fn stamps(&self, call: &Call) -> Vec<(String, Metadata)> {
        let subjects = self.subjects(call).into_iter();
        subjects
            .filter_map(|(name, path)| Some((name, look::metadata(&path).ok()?)))
            .filter(|(_, file)| intended::same_times(self.is_mapped(file.ino())))
            .collect()
    }

    fn is_mapped(&self, ino: u64) -> bool {
        let mut mapped = self.files.iter().zip(&self.maps).filter(|(_, map)| map.is_some());
        mapped.any(|(file, _)| file.iter().flat_map(File::metadata).any(|file| file.ino() == ino))
    }

    /// Keeps only regular files. Special files lead out of the filesystem, and are never opened.
    pub fn open(&mut self, slot: Slot, path: &str, flags: OFlag, mode: Mode) -> io::Result<()> {
        if fs::metadata(path).is_ok_and(|file| !file.is_file() && !file.is_dir()) {
            return Err(Errno::ENXIO.into());
        }
        let file = File::from(fcntl::open(path, flags, mode)?);
        if !fs::metadata(path)?.is_dir() || flags.contains(OFlag::O_TMPFILE) {
            self.close(slot);
            self.files[slot.0] = Some(file);
        }
        Ok(())
    }

    pub fn close(&mut self, slot: Slot) {
        (self.files[slot.0], self.maps[slot.0]) = (None, None);
    }

    pub fn file(&self, slot: Slot) -> nix::Result<&File> {
        self.files[slot.0].as_ref().ok_or(Errno::EBADF)
    }

    /// Maps all of a file that is not empty.
    #[allow(unsafe_code)]
    pub fn map(&mut self, slot: Slot) -> io::Result<&mut MmapMut> {
        // SAFETY: nothing else runs while the mapping is borrowed, and it is borrowed only once.
        let map = unsafe { MmapMut::map_mut(self.file(slot)?) }?;
        if map.is_empty() {
            return Err(Errno::EINVAL.into());
        }
        Ok(self.maps[slot.0].insert(map))
    }
}
