//! What a few rules need to know of the caller, and the kernel does not tell us.
//!
//! The facts come from `/proc`, and are looked up only for files with set-id bits or trusted
//! attributes. A caller who cannot be found there has only the ids in the request. Such a caller
//! has all capabilities if it is root, and none otherwise.

use std::time::Duration;

use capctl::{Cap, CapSet, CapState};
use fuser::{FileAttr, Request};

use super::MountOptions;
use crate::sys::proc::{self, IDENTITY, IdRun, Process};

#[cfg(target_arch = "x86_64")]
const CHOWN_CALLS: &[i64] =
    &[libc::SYS_fchownat, libc::SYS_fchown, libc::SYS_chown, libc::SYS_lchown];
#[cfg(not(target_arch = "x86_64"))]
const CHOWN_CALLS: &[i64] = &[libc::SYS_fchownat, libc::SYS_fchown];

pub struct Caller {
    /// Its thread, if that has been found.
    thread: Option<Process>,
    groups: Vec<u32>,
    /// The capabilities that it has within its own user namespace.
    capabilities: CapSet,
    /// Whether it counts as root, whoever it is.
    fakeroot: bool,
}

impl Caller {
    pub fn of(request: &Request, options: &MountOptions) -> Self {
        let mut caller = Self::find_in_proc(request, options).unwrap_or_else(|| {
            let capabilities =
                if request.uid() == Some(0) { !CapSet::empty() } else { CapSet::empty() };
            Self { thread: None, groups: Vec::new(), capabilities, fakeroot: options.fakeroot }
        });
        caller.groups.extend(request.gid());
        caller
    }

    fn find_in_proc(request: &Request, options: &MountOptions) -> Option<Self> {
        // A `/proc` of another PID namespace has other processes under the same numbers.
        if !proc::has_our_ids() {
            return None;
        }
        let id = request.pid() as i32;
        let thread = Process::Other(id);
        // A thread of the kernel may send a request on behalf of another user.
        let status = thread.status().filter(|status| Some(status.fuid) == request.uid())?;
        let capabilities = CapState::get_for_pid(id).ok()?.effective;
        Some(Self {
            thread: Some(thread),
            groups: status.groups,
            capabilities,
            fakeroot: options.fakeroot,
        })
    }

    fn id_map(&self, map_name: &str) -> Option<Vec<IdRun>> {
        self.thread.unwrap_or(Process::This).id_map(map_name)
    }

    /// Whether the caller has `capability` outside all user namespaces.
    fn has(&self, capability: Cap) -> bool {
        if self.fakeroot {
            return true;
        }
        self.capabilities.has(capability)
            && self.id_map("uid_map").is_none_or(|map| map == [IDENTITY])
    }

    /// Whether the caller has `capability` in a user namespace that knows the file's owner and
    /// group.
    fn has_over(&self, capability: Cap, file: &FileAttr) -> bool {
        if self.fakeroot {
            return true;
        }
        self.capabilities.has(capability)
            && self.knows_id("uid_map", file.uid)
            && self.knows_id("gid_map", file.gid)
    }

    /// Whether the caller's user namespace has the id that we know as `id`.
    fn knows_id(&self, map_name: &str, id: u32) -> bool {
        let Some(map) = self.id_map(map_name) else { return true };
        // In the map of another namespace, our ids are the outside ones. In the map of our own
        // namespace, they are the inside ones.
        let is_our_namespace = Process::This.id_map(map_name).is_some_and(|ours| ours == map);
        map.iter().any(|run| {
            let first = if is_our_namespace { run.inside } else { run.outside };
            id >= first && id - first < run.count
        })
    }

    /// Whether set-id bits survive this caller's writes.
    pub fn keeps_set_id(&self) -> bool {
        self.has(Cap::FSETID)
    }

    pub fn is_trusted(&self) -> bool {
        self.has(Cap::SYS_ADMIN)
    }

    pub fn acts_as_owner(&self, file: &FileAttr) -> bool {
        self.has_over(Cap::FOWNER, file)
    }

    /// Whether this caller could have set the file's set-group-id bit.
    pub fn may_set_gid(&self, file: &FileAttr) -> bool {
        self.groups.contains(&file.gid) || self.has_over(Cap::FSETID, file)
    }

    /// Whether the request comes from one of the chown calls, or `None` if we cannot find out.
    pub fn is_in_chown(&self) -> Option<bool> {
        for _ in 0..1000 {
            match self.thread?.system_call().ok()? {
                Some(call) => return Some(CHOWN_CALLS.contains(&call)),
                // The caller has yet to go to sleep to wait for our answer.
                None => std::thread::sleep(Duration::from_micros(50)),
            }
        }
        None
    }
}
