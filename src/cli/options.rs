//! The options of `sixfs mount -o`. Of two that disagree, the later wins.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use fuser::MountOption;

use super::secrets::SecretFiles;
use super::{advise, size};
use crate::cache::{Config, Policy};
use crate::device::Access;
use crate::fs::{self, Atime, MIN_CACHE};
use crate::fuse::{Admit, MountOptions};
use crate::layout::BLOCK64;
use crate::volume::{Kind, is_url};

pub const HELP: &str = "\
Mount options:
  ro, rw            read-only, or not
  scratch[=DIR]     writable, but the changes wait in TMPDIR or DIR and are thrown away
  cache=SIZE        size of the buffer cache (default 64M, at least 256K)
  readahead=SIZE    largest read-ahead window (default 4M; 0 is off)
  policy=NAME       order of the free list: lru (default) or adaptive
  direct_io         bypass the kernel's cache, so every read and write reaches ours
  nopoll            sleep between requests instead of polling briefly
  allow_other       let other users in, bound by modes and ACLs
  allow_root        let root in
  fakeroot          read, change and chown every file, as root could
  overlay           let it be the upper layer of an overlayfs; slows small writes
  uid=N, gid=N      show every file as belonging to this user or group
  offset=BYTES      the filesystem starts here in the image
  subdir=PATH       show only this directory of the image
  fsname=NAME       what df shows in place of the image
  auto_unmount      unmount even if the daemon is killed
  wait=SECONDS      wait this long for an image that is in use
  nolock            write even if the image's host has no locks
  discard           give freed space back to the host
  key_file=FILE     the passphrase of an encrypted image: all bytes of this file
  token_file=FILE   send the bearer token in this file to the server of a URL
  log=FILE          append log lines here instead of to syslog
  suid, dev, exec, relatime, strictatime, noatime, sync, dirsync, and their opposites
                    as in mount(8); the defaults are nosuid,nodev,exec,relatime,async
  suid=on, dev=on   suid and dev, for mount(8) and fstab, which drop the plain words
  remount           change ro, suid, dev and exec on an existing mount (root only)

Examples:
  sixfs mount disk.img mnt
  sixfs mount -f -o cache=1M,direct_io disk.img mnt
  sixfs mount v6root mnt";

/// Options that mean something to mount(8), or that say what we do anyway.
const IMPLIED: &str = "defaults auto noauto user users nouser owner group _netdev loop silent loud \
    noiversion lazytime nolazytime acl user_xattr default_permissions nomand nonempty seclabel \
    errors=continue subtype=sixfs";
/// Those whose values are for mount(8) alone.
const NOT_OURS: [&str; 4] = ["x-", "comment=", "helper=", "uhelper="];
/// The kernel shows these in its table, and mount(8) passes them back for a remount.
const ECHOED: [&str; 2] = ["user_id=", "group_id="];

#[derive(Default)]
pub struct Options {
    pub fs: fs::Options,
    pub fuse: MountOptions,
    /// Each option as it was spelled.
    pub given: Vec<String>,
    pub remount: bool,
    /// Whether `rw` was given, and is not only the default.
    asks_to_write: bool,
    /// A missing image is no error.
    pub nofail: bool,
    pub auto_unmount: bool,
    pub nolock: bool,
    /// How long to wait for an image that is in use.
    pub wait: Duration,
    pub offset: u64,
    pub log: Option<PathBuf>,
    pub secrets: SecretFiles,
    /// Where a scratch mount keeps its changes, if not in TMPDIR.
    pub scratch_dir: Option<PathBuf>,
}

/// What to do with an option that we do not know.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unknown {
    Refuse,
    Ignore,
}

pub fn policy(name: &str) -> Result<Policy> {
    if let Some(&policy) = Policy::ALL.iter().find(|policy| policy.name() == name) {
        return Ok(policy);
    }
    let names: Vec<_> = Policy::ALL.iter().map(|policy| policy.name()).collect();
    bail!("the policy must be {}", names.join(" or "))
}

fn needs_nothing(option: &str) -> bool {
    option.is_empty()
        || IMPLIED.split(' ').any(|implied| implied == option)
        || NOT_OURS.iter().any(|start| option.to_lowercase().starts_with(start))
}

impl Options {
    pub fn parse(lists: &[String], unknown: Unknown) -> Result<Self> {
        let mut options = Self::default();
        let mut all: Vec<String> = lists.iter().flat_map(|list| split(list)).collect();
        // mount(8) drops `suid` and `dev`, so they can also be spelled `suid=on` and `dev=on`. It
        // moves `nosuid` and `nodev` to the front. Those must still win, so the respelled options
        // are applied first.
        let is_respelled = |option: &String| ["suid=on", "dev=on"].contains(&option.as_str());
        all.sort_by_key(|option| !is_respelled(option));
        if all.iter().any(|option| option == "remount") {
            all.retain(|option| !ECHOED.iter().any(|start| option.starts_with(start)));
        }
        for option in &all {
            options.apply(option, unknown)?;
        }
        // mount(8) moves `ro` to the front, so it wins over `scratch` wherever it stands.
        options.fuse.scratch &= !options.fs.read_only;
        let shared = options.fuse.admit != Admit::Nobody;
        ensure!(
            !(options.fuse.fakeroot && shared),
            "fakeroot cannot be combined with allow_other or allow_root"
        );
        ensure!(
            !(options.fuse.fakeroot && all.iter().any(|option| option == "default_permissions")),
            "fakeroot cannot be combined with default_permissions"
        );
        options.given = all;
        Ok(options)
    }

    /// Refuses a remount that asks for more than the kernel's flags. `present` is what the mount was given.
    pub fn check_remount(&self, present: &[String]) -> Result<()> {
        let mut options = Self::default();
        present.iter().try_for_each(|option| options.apply(option, Unknown::Ignore))?;
        let fixed = |options: &mut Self| {
            options.fuse.kernel.clear();
            (
                options.describe(),
                options.log.clone(),
                options.scratch_dir.clone(),
                options.auto_unmount,
            )
        };
        let before = fixed(&mut options);
        // mount(8) passes what the kernel's table shows, which has other words for these two.
        let is_strict = options.fs.atime == Atime::Always;
        let admits_root = options.fuse.admit == Admit::Root;
        let is_echo = |option: &str| {
            (is_strict && option == "relatime") || (admits_root && option == "allow_other")
        };
        for option in self.given.iter().filter(|option| !is_echo(option)) {
            options.apply(option, Unknown::Ignore)?;
            ensure!(
                fixed(&mut options) == before,
                "a remount cannot change {option:?}; unmount it first"
            );
        }
        Ok(())
    }

    /// One line that is the same for options that make the same mount, however they were spelled.
    pub fn describe(&self) -> String {
        let fs::Options { cache, read_ahead, atime, directory_atime, discard, .. } = &self.fs;
        let of_fs =
            (cache.buffers, cache.policy.name(), read_ahead, atime, directory_atime, discard);
        let mut fuse = self.fuse.clone();
        fuse.kernel.sort_by_key(|flag| format!("{flag:?}"));
        format!("{of_fs:?} {fuse:?} {}", self.offset)
    }

    fn apply(&mut self, option: &str, unknown: Unknown) -> Result<()> {
        let (name, value) = match option.split_once('=') {
            Some((name, value)) => (name, Some(value)),
            None => (option, None),
        };
        let known = match value {
            Some(value) => self
                .set_value(name.trim(), value)
                .with_context(|| format!("bad mount option {option:?}"))?,
            None => self.set_flag(name.trim()),
        };
        if !known && unknown == Unknown::Refuse && !needs_nothing(option.trim()) {
            bail!("unknown mount option {option:?}; see sixfs mount --help");
        }
        Ok(())
    }

    /// Applies `name=value`. Returns whether the option is known.
    fn set_value(&mut self, name: &str, value: &str) -> Result<bool> {
        let size = || size::size(value).map_err(|fault| anyhow!(fault));
        let id =
            || value.parse().ok().filter(|&id| id != u32::MAX).context("it must be a numeric id");
        match name {
            "cache" => {
                ensure!(size()? >= MIN_CACHE, "the cache must be at least 256K");
                self.fs.cache = Config { policy: self.fs.cache.policy, ..fs::cache_of(size()?) };
            }
            "readahead" => {
                self.fs.read_ahead = size()?.div_ceil(BLOCK64).try_into().unwrap_or(u32::MAX)
            }
            "suid" | "dev" if value == "on" => return Ok(self.set_flag(name)),
            "policy" => self.fs.cache.policy = policy(value)?,
            "offset" => self.offset = size::bytes(value).map_err(|fault| anyhow!(fault))?,
            "wait" => {
                let seconds = value.parse().ok().and_then(|n| Duration::try_from_secs_f64(n).ok());
                self.wait = seconds.context("it must be a number of seconds")?;
            }
            "uid" => self.fuse.uid = Some(id()?),
            "gid" => self.fuse.gid = Some(id()?),
            "fsname" => self.fuse.fsname = Some(value.into()),
            "subdir" => self.fuse.subdir = Some(value.into()),
            "scratch" => {
                ensure!(!value.is_empty(), "it must name a directory");
                self.scratch_dir = Some(value.into());
                return Ok(self.set_flag(name));
            }
            "key_file" => self.secrets.key_file = Some(value.into()),
            "token_file" => self.secrets.token_file = Some(value.into()),
            "log" => self.log = Some(value.into()),
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// Applies an option that has no value. Returns whether it is known.
    fn set_flag(&mut self, name: &str) -> bool {
        match name {
            "ro" | "rw" => {
                self.asks_to_write = name == "rw";
                self.set_read_only(name == "ro");
            }
            "scratch" => self.fuse.scratch = true,
            "suid" => self.add_kernel_flag(MountOption::Suid),
            "nosuid" => self.remove_kernel_flag(&MountOption::Suid),
            "dev" => self.add_kernel_flag(MountOption::Dev),
            "nodev" => self.remove_kernel_flag(&MountOption::Dev),
            "exec" => self.remove_kernel_flag(&MountOption::NoExec),
            "noexec" => self.add_kernel_flag(MountOption::NoExec),
            "atime" | "relatime" | "nostrictatime" => self.set_atime(Atime::Relative),
            "strictatime" | "norelatime" => self.set_atime(Atime::Always),
            "noatime" => self.set_atime(Atime::Never),
            "diratime" | "nodiratime" => self.fs.directory_atime = name == "diratime",
            "sync" => {
                self.fuse.sync = true;
                self.add_kernel_flag(MountOption::Sync);
            }
            "async" => {
                self.fuse.sync = false;
                self.remove_kernel_flag(&MountOption::Sync);
            }
            "dirsync" => {
                self.fuse.dirsync = true;
                self.add_kernel_flag(MountOption::DirSync);
            }
            "discard" | "nodiscard" => self.fs.discard = name == "discard",
            "direct_io" => self.fuse.direct_io = true,
            "nofail" => self.nofail = true,
            "remount" => self.remount = true,
            "nopoll" => self.fuse.no_poll = true,
            "allow_other" => self.fuse.admit = Admit::All,
            "allow_root" => self.fuse.admit = Admit::Root,
            "fakeroot" => self.fuse.fakeroot = true,
            "overlay" => self.fuse.overlay = true,
            "auto_unmount" => self.auto_unmount = true,
            "nolock" => self.nolock = true,
            _ => return false,
        }
        true
    }

    /// Reads the secrets for `image`. Call it before any process is forked.
    pub fn read_secrets(&self, image: &Path) -> Result<()> {
        ensure!(self.secrets.token_file.is_none() || is_url(image), "token_file is only for a URL");
        self.secrets.read().map(drop)
    }

    /// Finds the key of `image`, if it needs one. Call it just before the daemon is forked, which has no terminal.
    pub fn unlock(&self, image: &Path) -> Result<()> {
        self.secrets.unlock(image, self.offset)
    }

    /// What the image is opened for.
    pub fn access(&self) -> Access {
        if self.fuse.writes_image() { Access::write(self.nolock) } else { Access::Read }
    }

    /// Makes the mount read-only if it would have to change a `kind` of image that cannot be changed.
    pub fn fit_to(&mut self, kind: Kind) {
        if self.fuse.writes_image() && kind.is_read_only() {
            if self.asks_to_write {
                advise(
                    "the image cannot be changed, so it is mounted read-only; -o scratch allows changes that are thrown away",
                );
            }
            self.set_read_only(true);
        }
    }

    fn set_read_only(&mut self, read_only: bool) {
        self.fs.read_only = read_only;
        if read_only {
            self.add_kernel_flag(MountOption::RO);
        } else {
            self.remove_kernel_flag(&MountOption::RO);
        }
    }

    fn set_atime(&mut self, atime: Atime) {
        self.fs.atime = atime;
        if atime == Atime::Never {
            self.add_kernel_flag(MountOption::NoAtime);
        } else {
            self.remove_kernel_flag(&MountOption::NoAtime);
        }
    }

    fn add_kernel_flag(&mut self, flag: MountOption) {
        self.remove_kernel_flag(&flag);
        self.fuse.kernel.push(flag);
    }

    fn remove_kernel_flag(&mut self, flag: &MountOption) {
        self.fuse.kernel.retain(|other| other != flag);
    }
}

/// Splits at commas, except within double quotes or after a backslash.
fn split(list: &str) -> Vec<String> {
    let mut all = Vec::new();
    let mut option = String::new();
    let mut quoted = false;
    let mut chars = list.chars();
    while let Some(c) = chars.next() {
        match c {
            '"' => quoted = !quoted,
            '\\' => option.extend(chars.next()),
            ',' if !quoted => all.push(std::mem::take(&mut option)),
            _ => option.push(c),
        }
    }
    all.push(option);
    all
}

#[test]
fn later_options_win_and_commas_can_be_quoted() {
    let lists = [
        "ro,suid,policy=lru,cache=1m,nofail".into(),
        r#"rw,nosuid,suid=on,log="a,b",x-foo=1"#.into(),
    ];
    let options = Options::parse(&lists, Unknown::Refuse).unwrap();
    assert_eq!((options.fs.read_only, options.fs.cache.buffers), (false, 256));
    assert_eq!((options.fuse.kernel, options.log), (vec![], Some("a,b".into())));
    let refusals = [
        ("cache=255K", "at least 256K"),
        ("cache", "unknown mount option"),
        ("cache=", "bad mount option"),
        ("uid=me", "a numeric id"),
        ("wait=-1", "a number of seconds"),
        ("policy=fifo", "lru or adaptive"),
        ("ro=1", "unknown mount option"),
        ("bogus", "unknown mount option"),
        ("errors=remount-ro", "unknown mount option"),
        ("max_read=4096", "unknown mount option"),
        ("user_id=1", "unknown mount option"),
        ("fakeroot,default_permissions", "cannot be combined"),
    ];
    for (bad, complaint) in refusals {
        let error = Options::parse(&[bad.into()], Unknown::Refuse).err().expect(bad);
        assert!(format!("{error:#}").contains(complaint), "{bad}: {error:#}");
    }
}
