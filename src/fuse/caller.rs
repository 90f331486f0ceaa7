//! The caller's privileges, for the few set-id rules that FUSE leaves to us without saying them.
//!
//! They come from `/proc`, so they are looked up only for files that have set-id bits. A caller
//! that cannot be found has no privileges.

use fuser::Request;

const CAP_FSETID: u64 = 1 << 4;

pub struct Caller {
    groups: Vec<u32>,
    capabilities: u64,
}

impl Caller {
    pub fn of(request: &Request) -> Self {
        let status = std::fs::read(format!("/proc/{}/status", request.pid())).unwrap_or_default();
        let status = String::from_utf8_lossy(&status);
        let field =
            |name| status.lines().find_map(|line| line.strip_prefix(name)).unwrap_or("").trim();
        let groups = field("Groups:").split_whitespace().filter_map(|gid| gid.parse().ok());
        // Capabilities in another user namespace count for nothing here.
        let namespace = |pid: &str| std::fs::read_link(format!("/proc/{pid}/ns/user")).ok();
        let ours = namespace(&request.pid().to_string()) == namespace("self");
        Self {
            groups: groups.chain(request.gid()).collect(),
            capabilities: u64::from_str_radix(field("CapEff:"), 16)
                .ok()
                .filter(|_| ours)
                .unwrap_or(0),
        }
    }

    /// Whether set-id bits survive this caller's writes.
    pub fn keeps_set_id(&self) -> bool {
        self.capabilities & CAP_FSETID != 0
    }

    /// Whether this caller could have set the set-group-id bit of a file in group `gid`.
    pub fn may_set_gid(&self, gid: u32) -> bool {
        self.keeps_set_id() || self.groups.contains(&gid)
    }
}
