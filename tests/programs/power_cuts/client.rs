//! A program that changes files at random in a directory of its own, and notes what it was told.
//!
//! A sync of any file commits everything, so each one acknowledges all the client's earlier steps.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use nix::fcntl::{FallocateFlags, copy_file_range, fallocate};

use crate::commands::MOUNT_POINT;
use crate::promise::{Files, History, REPLACED, Step};

/// With these limits the clients' files always fit in the smallest image.
const MAX_FILES: usize = 3;
const MAX_SIZE: usize = 256 << 10;

/// How far the disk has got.
pub fn position() -> io::Result<u64> {
    Ok(fs::metadata("record")?.len())
}

fn mounted(path: &str) -> PathBuf {
    Path::new(MOUNT_POINT).join(path)
}

fn open(path: &str, flags: i32) -> io::Result<File> {
    File::options().read(true).write(true).custom_flags(flags).open(mounted(path))
}

pub struct Client {
    rng: Rng,
    /// What the files hold, or will when the call in hand has been made.
    files: Files,
    history: History,
}

impl Client {
    pub fn new(number: usize, rng: Rng) -> Self {
        let files = Files::new();
        let start = Step {
            call: "mkfs",
            began: 0,
            returned: None,
            acknowledged: None,
            piecemeal: false,
            files: files.clone(),
        };
        Self { rng, files, history: History { dir: format!("{number}/"), steps: vec![start] } }
    }

    pub fn run(mut self, actions: usize) -> Result<History> {
        fs::create_dir(mounted(&self.history.dir))?;
        (0..actions).try_for_each(|_| self.act())?;
        Ok(self.history)
    }

    fn act(&mut self) -> Result<()> {
        let paths = Vec::from_iter(self.files.keys().filter(|path| !path.ends_with(REPLACED)));
        let Some(path) = paths.get(self.rng.usize(..MAX_FILES)).map(|path| path.to_string()) else {
            return self.create().map(drop);
        };
        match self.rng.u8(..16) {
            0..3 => self.write("write", &path, 0),
            3 => self.write("write", &path, 0).and_then(|()| self.fsync(&path)),
            4 => self.write("O_SYNC write", &path, libc::O_SYNC).and_then(|()| self.synced()),
            5 => self.write("O_DSYNC write", &path, libc::O_DSYNC).and_then(|()| self.synced()),
            6 => self.store_mapped(&path),
            7 => self.copy_into(&path),
            8 | 9 => self.replace(),
            10 => self.allocate(&path),
            11 => self.punch(&path),
            12 | 13 => self.truncate(&path),
            14 => self.unlink(&path),
            _ => self.fsync(&self.history.dir.clone()),
        }
    }

    /// Makes the call that brings the real files into line with `self.files`.
    fn step<T, E: Into<anyhow::Error>>(
        &mut self,
        call: &'static str,
        make: impl FnOnce() -> Result<T, E>,
    ) -> Result<T> {
        let piecemeal = call.ends_with("write") || call.ends_with("copy_file_range");
        let (began, files) = (position()?, self.files.clone());
        let value = make()
            .map_err(Into::into)
            .with_context(|| format!("{call} in {}", self.history.dir))?;
        let returned = Some(position()?);
        self.history.steps.push(Step {
            call,
            began,
            returned,
            acknowledged: None,
            piecemeal,
            files,
        });
        Ok(value)
    }

    fn synced(&mut self) -> Result<()> {
        self.history.acknowledge(position()?);
        Ok(())
    }

    /// The expected content of a file, made at least `len` long.
    fn content(&mut self, path: &str, len: usize) -> &mut Vec<u8> {
        let bytes = Arc::make_mut(self.files.get_mut(path).unwrap());
        bytes.resize(bytes.len().max(len), 0);
        bytes
    }

    /// A range below `limit`. Data goes through the log or past it by its amount, so that varies.
    fn range(&mut self, limit: usize) -> Range<usize> {
        let most = [100, 5000, 40_000, limit, limit][self.rng.usize(..5)];
        let len = self.rng.usize(1..=most.min(limit));
        let start = self.rng.usize(..=limit - len);
        start..start + len
    }

    /// Expects new random bytes in a range of a file, and returns them.
    fn scribble(&mut self, path: &str, range: Range<usize>) -> Vec<u8> {
        let mut bytes = vec![0; range.len()];
        self.rng.fill(&mut bytes);
        self.content(path, range.end)[range].copy_from_slice(&bytes);
        bytes
    }

    fn create(&mut self) -> Result<String> {
        let path = format!("{}{}", self.history.dir, self.history.steps.len());
        self.files.insert(path.clone(), Arc::default());
        self.step("create", || File::create_new(mounted(&path)))?;
        Ok(path)
    }

    fn write(&mut self, call: &'static str, path: &str, flags: i32) -> Result<()> {
        let range = self.range(MAX_SIZE);
        let bytes = self.scribble(path, range.clone());
        self.step(call, || open(path, flags)?.write_all_at(&bytes, range.start as u64))
    }

    fn fsync(&mut self, path: &str) -> Result<()> {
        let call = if path == self.history.dir { "directory fsync" } else { "fsync" };
        self.step(call, || File::open(mounted(path))?.sync_all())?;
        self.synced()
    }

    #[allow(unsafe_code)]
    fn store_mapped(&mut self, path: &str) -> Result<()> {
        if self.files[path].is_empty() {
            return Ok(());
        }
        let range = self.range(self.files[path].len());
        let bytes = self.scribble(path, range.clone());
        self.step("msync", || {
            // SAFETY: only this client uses the file, and it does nothing else while it is mapped.
            let mut map = unsafe { memmap2::MmapMut::map_mut(&open(path, 0)?) }?;
            map[range].copy_from_slice(&bytes);
            map.flush()
        })?;
        self.synced()
    }

    fn copy_into(&mut self, path: &str) -> Result<()> {
        let sources = self.files.iter().filter(|(from, bytes)| *from != path && !bytes.is_empty());
        let Some((source, bytes)) = self.rng.choice(Vec::from_iter(sources)) else { return Ok(()) };
        let (source, bytes) = (open(source, 0)?, bytes.clone());
        let from = self.range(bytes.len());
        let (to, len) = (self.rng.usize(..=MAX_SIZE - from.len()), from.len());
        self.content(path, to + len)[to..to + len].copy_from_slice(&bytes[from.clone()]);
        let (target, mut from, mut to) = (open(path, libc::O_SYNC)?, from.start as i64, to as i64);
        let copied = self.step("O_SYNC copy_file_range", || {
            copy_file_range(source, Some(&mut from), target, Some(&mut to), len)
        })?;
        ensure!(copied == len, "copy_file_range copied {copied} bytes of {len}");
        self.synced()
    }

    fn replace(&mut self) -> Result<()> {
        let (new, target) = (self.create()?, format!("{}{REPLACED}", self.history.dir));
        let len = self.range(MAX_SIZE).len();
        let bytes = self.scribble(&new, 0..len);
        self.step("write", || open(&new, 0)?.write_all_at(&bytes, 0))?;
        let content = self.files.remove(&new).unwrap();
        self.files.insert(target.clone(), content);
        self.step("rename", || fs::rename(mounted(&new), mounted(&target)))
    }

    fn allocate(&mut self, path: &str) -> Result<()> {
        let range = self.range(MAX_SIZE);
        self.content(path, range.end);
        self.fallocate("fallocate", path, FallocateFlags::empty(), range)
    }

    fn punch(&mut self, path: &str) -> Result<()> {
        let range = self.range(MAX_SIZE);
        self.content(path, 0)
            .iter_mut()
            .take(range.end)
            .skip(range.start)
            .for_each(|byte| *byte = 0);
        let mode = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        self.fallocate("punch", path, mode, range)
    }

    fn fallocate(
        &mut self,
        call: &'static str,
        path: &str,
        mode: FallocateFlags,
        range: Range<usize>,
    ) -> Result<()> {
        let file = open(path, 0)?;
        self.step(call, || fallocate(file, mode, range.start as i64, range.len() as i64))
    }

    fn truncate(&mut self, path: &str) -> Result<()> {
        let len = self.range(MAX_SIZE).start;
        self.content(path, len).truncate(len);
        self.step("truncate", || open(path, 0)?.set_len(len as u64))
    }

    fn unlink(&mut self, path: &str) -> Result<()> {
        self.files.remove(path);
        self.step("unlink", || fs::remove_file(mounted(path)))
    }
}
