//! What a few rules need to know of the caller, and the kernel does not tell us.
//!
//! It comes from `/proc`, and is looked up only for files with set-id bits or trusted attributes.
//! A caller who is not to be found there has only the ids in the request, and root all capabilities.

use std::time::Duration;

use fuser::{FileAttr, Request};

use super::ids::{IDENTITY, id_map};

const CAP_FOWNER: u64 = 1 << 3;
const CAP_FSETID: u64 = 1 << 4;
const CAP_SYS_ADMIN: u64 = 1 << 21;

#[cfg(target_arch = "x86_64")]
const CHOWN_CALLS: &[i64] =
    &[libc::SYS_fchownat, libc::SYS_fchown, libc::SYS_chown, libc::SYS_lchown];
#[cfg(not(target_arch = "x86_64"))]
const CHOWN_CALLS: &[i64] = &[libc::SYS_fchownat, libc::SYS_fchown];

pub struct Caller {
    /// Its directory in `/proc`, if it has been found.
    dir: Option<String>,
    groups: Vec<u32>,
    /// Within its own user namespace.
    capabilities: u64,
    /// Whether it counts as root, whoever it is.
    fake: bool,
}

fn read(dir: &str, name: &str) -> Option<String> {
    Some(String::from_utf8_lossy(&std::fs::read(format!("{dir}/{name}")).ok()?).into())
}

fn numbers(text: &str) -> Vec<u32> {
    text.split_whitespace().filter_map(|number| number.parse().ok()).collect()
}

impl Caller {
    pub fn of(request: &Request, fake: bool) -> Self {
        let mut caller = Self::find(request, fake).unwrap_or_else(|| {
            let capabilities = if request.uid() == Some(0) { u64::MAX } else { 0 };
            Self { dir: None, groups: Vec::new(), capabilities, fake }
        });
        caller.groups.extend(request.gid());
        caller
    }

    fn find(request: &Request, fake: bool) -> Option<Self> {
        // A `/proc` of another PID namespace has other processes under the same numbers.
        let own = std::fs::read_link("/proc/self").ok()?;
        let dir =
            (own == *std::process::id().to_string()).then(|| format!("/proc/{}", request.pid()))?;
        let status = read(&dir, "status")?;
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name));
        // A thread of the kernel may work for someone else.
        (numbers(field("Uid:")?).last().copied() == request.uid()).then_some(())?;
        let capabilities = u64::from_str_radix(field("CapEff:")?.trim(), 16).ok()?;
        Some(Self { dir: Some(dir), groups: numbers(field("Groups:")?), capabilities, fake })
    }

    fn map(&self, name: &str) -> Option<Vec<[u32; 3]>> {
        id_map(self.dir.as_deref().unwrap_or("/proc/self"), name)
    }

    /// Whether it has `capability` outside all user namespaces.
    fn has(&self, capability: u64) -> bool {
        self.fake
            || self.capabilities & capability != 0
                && self.map("uid_map").is_none_or(|map| map == [IDENTITY])
    }

    /// Whether it has `capability` in a user namespace that knows the file's owner and group.
    fn has_over(&self, capability: u64, file: &FileAttr) -> bool {
        let knows = |name, id: u32| {
            let Some(map) = self.map(name) else { return true };
            // Only of another namespace are the ids outside shown as we know them.
            let ours = id_map("/proc/self", name).is_some_and(|own| own == map);
            map.iter().any(|&[inside, outside, count]| {
                id.checked_sub(if ours { inside } else { outside }).is_some_and(|n| n < count)
            })
        };
        self.fake
            || self.capabilities & capability != 0
                && knows("uid_map", file.uid)
                && knows("gid_map", file.gid)
    }

    /// Whether set-id bits survive this caller's writes.
    pub fn keeps_set_id(&self) -> bool {
        self.has(CAP_FSETID)
    }

    pub fn is_trusted(&self) -> bool {
        self.has(CAP_SYS_ADMIN)
    }

    pub fn acts_as_owner(&self, file: &FileAttr) -> bool {
        self.has_over(CAP_FOWNER, file)
    }

    /// Whether this caller could have set the file's set-group-id bit.
    pub fn may_set_gid(&self, file: &FileAttr) -> bool {
        self.groups.contains(&file.gid) || self.has_over(CAP_FSETID, file)
    }

    /// Whether the request comes from one of the chown calls, if we may know.
    pub fn is_in_chown(&self) -> Option<bool> {
        for _ in 0..1000 {
            let call = read(self.dir.as_ref()?, "syscall")?;
            match call.split(' ').next()?.parse() {
                Ok(number) => return Some(CHOWN_CALLS.contains(&number)),
                // "running": it has yet to go to sleep for our answer.
                Err(_) => std::thread::sleep(Duration::from_micros(50)),
            }
        }
        None
    }
}
