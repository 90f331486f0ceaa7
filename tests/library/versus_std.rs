//! The same random calls on the library and on `std::fs`, which must give the same results and errors.

use std::fmt::Debug;
use std::fs as host;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use fastrand::Rng;
use sixfs::{File, Filesystem};

use crate::assert_sound;

const NAMES: [&str; 4] = ["a", "b", "c", "d"];

struct Pair {
    fs: Filesystem,
    /// The host's directory that stands for the image's root.
    root: PathBuf,
    open: Vec<(File, host::File)>,
    rng: Rng,
    /// The calls so far, for the message of a failure.
    history: Vec<String>,
    successes: usize,
}

/// The mode, the owner, and for all but a directory the links and the size.
type Summary = (u32, u32, Option<(u64, u64)>);

fn summarise(found: sixfs::Metadata) -> Summary {
    let counts = if found.is_dir() { None } else { Some((found.nlink(), found.len())) };
    (found.mode(), found.uid(), counts)
}

fn summarise_host(found: host::Metadata) -> Summary {
    let counts = if found.is_dir() { None } else { Some((found.nlink(), found.len())) };
    (found.mode(), found.uid(), counts)
}

/// Renaming a file to `dir/`, where `dir` is above it, is wrong in two ways. Linux 6.18 reports the slash,
/// as the library does, and Linux 7.3 reports the directory.
fn rename_on_host(from: &Path, to: &Path) -> io::Result<()> {
    let has_slash = [from, to].iter().any(|path| path.as_os_str().as_bytes().ends_with(b"/"));
    let is_dir = from.components().as_path().symlink_metadata().is_ok_and(|found| found.is_dir());
    match host::rename(from, to) {
        Err(error) if error.raw_os_error() == Some(libc::ENOTEMPTY) && has_slash && !is_dir => {
            Err(io::Error::from_raw_os_error(libc::ENOTDIR))
        }
        result => result,
    }
}

fn read_some(
    mut read: impl FnMut(&mut [u8]) -> io::Result<usize>,
    len: usize,
) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; len];
    let count = read(&mut bytes)?;
    bytes.truncate(count);
    Ok(bytes)
}

impl Pair {
    /// Names alone. A symlink to such a path leads only down, so no `..` can leave the host's directory.
    fn plain_path(&mut self) -> String {
        let depth = self.rng.choice([1, 1, 1, 2, 2, 3]).unwrap();
        Vec::from_iter((0..depth).map(|_| NAMES[self.rng.usize(..NAMES.len())])).join("/")
    }

    /// One path, for the image and for the host.
    fn path(&mut self) -> (String, PathBuf) {
        let endings = ["/", "//", "/.", "/..", "/../a", "/./b"];
        let ending = endings.get(self.rng.usize(..30)).unwrap_or(&"");
        let path = self.plain_path() + ending;
        (path.clone(), self.root.join(path))
    }

    fn data(&mut self) -> Vec<u8> {
        let most = self.rng.choice([1, 100, 5000, 200_000]).unwrap();
        let mut data = vec![0; self.rng.usize(..most)];
        self.rng.fill(&mut data);
        data
    }

    fn compare<T: Debug + PartialEq>(
        &mut self,
        call: String,
        ours: io::Result<T>,
        theirs: io::Result<T>,
    ) {
        let same = match (&ours, &theirs) {
            (Ok(ours), Ok(theirs)) => ours == theirs,
            // std refuses a few things by itself, without an errno.
            (Err(ours), Err(theirs)) if theirs.raw_os_error().is_none() => {
                ours.kind() == theirs.kind()
            }
            (Err(ours), Err(theirs)) => ours.raw_os_error() == theirs.raw_os_error(),
            _ => false,
        };
        assert!(same, "{call}: {ours:?}, but std has {theirs:?}, after {:?}", self.history);
        if ours.is_ok() {
            self.successes += 1;
            self.history.push(call);
        }
    }

    fn change_names(&mut self) {
        let (a, host_a) = self.path();
        let (b, host_b) = self.path();
        let plain = self.plain_path();
        let fs = &self.fs;
        let (call, ours, theirs) = match self.rng.u8(..10) {
            0 | 1 => ("create_dir", fs.create_dir(&a), host::create_dir(host_a)),
            2 => ("create_dir_all", fs.create_dir_all(&a), host::create_dir_all(host_a)),
            3 => ("symlink", fs.symlink(&plain, &a), std::os::unix::fs::symlink(&plain, host_a)),
            4 => ("hard_link", fs.hard_link(&a, &b), host::hard_link(host_a, host_b)),
            5 | 6 => ("rename", fs.rename(&a, &b), rename_on_host(&host_a, &host_b)),
            7 => ("remove_file", fs.remove_file(&a), host::remove_file(host_a)),
            8 => ("remove_dir", fs.remove_dir(&a), host::remove_dir(host_a)),
            // std resolves the path again at the end, when it may have removed a symlink on the way.
            _ => {
                let name = &plain[..1];
                (
                    "remove_dir_all",
                    fs.remove_dir_all(name),
                    host::remove_dir_all(self.root.join(name)),
                )
            }
        };
        self.compare(format!("{call} {a} {b} {plain}"), ours, theirs);
    }

    fn change_file(&mut self) {
        let (a, host_a) = self.path();
        let data = self.data();
        let value = &data[..data.len().min(100)];
        // The owner keeps all rights, since the library checks none.
        let mode = self.rng.u32(..0o2000) | 0o700;
        let key = format!("user.{}", self.rng.u8(..2));
        let fs = &self.fs;
        let (call, ours, theirs) = match self.rng.u8(..6) {
            0 => {
                let permissions = host::Permissions::from_mode(mode);
                ("set_mode", fs.set_mode(&a, mode), host::set_permissions(host_a, permissions))
            }
            1 => ("set_xattr", fs.set_xattr(&a, &key, value), xattr::set(host_a, &key, value)),
            2 => ("remove_xattr", fs.remove_xattr(&a, &key), xattr::remove(host_a, &key)),
            _ => ("write", fs.write(&a, &data), host::write(host_a, &data)),
        };
        self.compare(format!("{call} {a}"), ours, theirs);
    }

    fn set_times(&mut self) {
        let (a, host_a) = self.path();
        let time =
            UNIX_EPOCH + Duration::new(self.rng.u64(..1 << 30), self.rng.u32(..1_000_000_000));
        let ours = self.fs.canonicalize(&a).and_then(|real| {
            self.fs.set_times(real, None, Some(time))?;
            Ok(self.fs.metadata(&a)?.modified())
        });
        let theirs = host::File::open(&host_a).and_then(|file| {
            file.set_modified(time)?;
            host_a.metadata()?.modified()
        });
        self.compare(format!("set_times {a}"), ours, theirs);
    }

    /// Compares all that can be asked of a path. Returns the names in it, if it is a directory.
    fn look(&mut self, a: &str) -> Vec<String> {
        let host_a = &self.root.join(a);
        let call = |name: &str| format!("{name} {a}");
        self.compare(call("exists"), self.fs.exists(a), host::exists(host_a));
        self.compare(call("read"), self.fs.read(a), host::read(host_a));
        self.compare(call("read_link"), self.fs.read_link(a), host::read_link(host_a));
        self.compare(call("xattr"), self.fs.xattr(a, "user.0"), xattr::get(host_a, "user.0"));

        let ours = self.fs.metadata(a).map(summarise);
        self.compare(call("metadata"), ours, host_a.metadata().map(summarise_host));
        let ours = self.fs.symlink_metadata(a).map(summarise);
        self.compare(call("symlink_metadata"), ours, host_a.symlink_metadata().map(summarise_host));

        let from_root = |real: PathBuf| Path::new("/").join(real.strip_prefix(&self.root).unwrap());
        let theirs = host_a.canonicalize().map(from_root);
        self.compare(call("canonicalize"), self.fs.canonicalize(a), theirs);

        let ours = self.fs.read_dir(a).map(|entries| {
            Vec::from_iter(
                entries.iter().map(|entry| entry.file_name().to_str().unwrap().to_owned()),
            )
        });
        let theirs = host::read_dir(host_a).map(|entries| {
            let mut names = Vec::from_iter(
                entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()),
            );
            names.sort();
            names
        });
        let names = ours.as_ref().cloned().unwrap_or_default();
        self.compare(call("read_dir"), ours, theirs);
        names
    }

    fn look_at_all(&mut self, path: &str) {
        let names = self.look(path);
        if self.fs.symlink_metadata(path).unwrap().is_dir() {
            for name in names {
                self.look_at_all(&format!("{path}/{name}"));
            }
        }
    }

    fn open_file(&mut self) {
        let (a, host_a) = self.path();
        let flags = [2, 2, 4, 4, 2, 6].map(|one_in| self.rng.u8(..one_in) == 0);
        let [read, write, append, truncate, create, create_new] = flags;
        let mode = self.rng.u32(..0o1000) | 0o700;
        let mut options = File::options();
        options.read(read).write(write).append(append).truncate(truncate);
        let ours = options.create(create).create_new(create_new).mode(mode).open(&self.fs, &a);
        let mut options = host::File::options();
        options.read(read).write(write).append(append).truncate(truncate);
        let theirs = options.create(create).create_new(create_new).mode(mode).open(host_a);

        let call = format!("open {a} {flags:?}");
        match (ours, theirs) {
            // What a seek in a directory means is up to each filesystem.
            (Ok(ours), Ok(_)) if ours.metadata().unwrap().is_dir() => {}
            (Ok(ours), Ok(theirs)) => {
                self.history.push(call);
                self.open.truncate(3);
                self.open.insert(0, (ours, theirs));
            }
            (ours, theirs) => self.compare(call, ours.map(drop), theirs.map(drop)),
        }
    }

    fn use_open_file(&mut self) {
        if self.open.is_empty() {
            return;
        }
        let (mut ours, mut theirs) = self.open.swap_remove(self.rng.usize(..self.open.len()));
        let data = self.data();
        let len = data.len();
        let at = self.rng.u64(..300_000);
        let distance = self.rng.i64(-10_000..10_000);
        let call = |name: &str| format!("{name} {len} {at} {distance}");
        match self.rng.u8(..8) {
            0 => self.compare(call("write"), ours.write(&data), theirs.write(&data)),
            1 => {
                self.compare(call("write_at"), ours.write_at(&data, at), theirs.write_at(&data, at))
            }
            2 => self.compare(call("set_len"), ours.set_len(at), theirs.set_len(at)),
            3 => {
                let expected = read_some(|out| theirs.read(out), len);
                self.compare(call("read"), read_some(|out| ours.read(out), len), expected);
            }
            4 => {
                let expected = read_some(|out| theirs.read_at(out, at), len);
                self.compare(
                    call("read_at"),
                    read_some(|out| ours.read_at(out, at), len),
                    expected,
                );
            }
            5 => {
                let mut rest = Vec::new();
                let mut expected = Vec::new();
                self.compare(
                    call("read_to_end"),
                    ours.read_to_end(&mut rest),
                    theirs.read_to_end(&mut expected),
                );
                assert!(rest == expected);
            }
            6 => {
                let ways =
                    [SeekFrom::Start(at), SeekFrom::Current(distance), SeekFrom::End(distance)];
                let to = self.rng.choice(ways).unwrap();
                self.compare(call("seek"), ours.seek(to), theirs.seek(to));
            }
            _ => self.compare(
                call("metadata"),
                ours.metadata().map(summarise),
                theirs.metadata().map(summarise_host),
            ),
        }
        self.open.push((ours, theirs));
    }
}

#[test]
fn random_calls_have_the_results_and_errors_of_std_fs() {
    let seeds = std::env::var("LIBRARY_SEEDS").map_or(20, |count| count.parse().unwrap());
    for seed in 0..seeds {
        let dir = tempfile::tempdir().unwrap();
        let image = dir.path().join("image");
        let root = dir.path().canonicalize().unwrap().join("root");
        host::create_dir(&root).unwrap();
        host::set_permissions(&root, host::Permissions::from_mode(0o755)).unwrap();
        if xattr::set(dir.path(), "user.test", b"").is_err() {
            return println!("skipped: TMPDIR has no extended attributes");
        }
        let fs = Filesystem::options().cache_size(256 << 10).format(&image).unwrap();
        let history = vec![format!("seed {seed}")];
        let rng = Rng::with_seed(seed);
        let mut pair = Pair { fs, root, open: Vec::new(), rng, history, successes: 0 };
        for _ in 0..1000 {
            match pair.rng.u8(..16) {
                0..5 => pair.change_names(),
                5..8 => pair.change_file(),
                8 => pair.set_times(),
                9 | 10 => pair.open_file(),
                11..15 => pair.use_open_file(),
                _ => {
                    let (path, _) = pair.path();
                    pair.look(&path);
                }
            }
        }
        assert!(pair.successes > 200, "too few calls have done anything");

        pair.fs.close().unwrap();
        assert_sound(&image);
        pair.fs = Filesystem::open(&image).unwrap();
        pair.look_at_all(".");
    }
}
