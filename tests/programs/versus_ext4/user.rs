//! Who makes a call.

use nix::errno::Errno;
use nix::unistd::{Gid, Uid, setegid, seteuid, setgroups};

const CAP_FSETID: u32 = 1 << 4;
const CAP_SYS_ADMIN: u32 = 1 << 21;

pub struct User {
    pub name: &'static str,
    uid: u32,
    /// The primary group comes first.
    groups: &'static [u32],
    capabilities: u32,
}

pub const ROOT: User = User { name: "root", uid: 0, groups: &[0], capabilities: u32::MAX };

/// Root comes often, or most calls would be refused. The last two tell ids from capabilities.
pub const USERS: [User; 8] = [
    ROOT,
    ROOT,
    ROOT,
    User { name: "user 1", uid: 1, groups: &[1], capabilities: 0 },
    User { name: "user 2", uid: 2, groups: &[2, 1], capabilities: 0 },
    User { name: "user 3", uid: 3, groups: &[1, 2, 3], capabilities: 0 },
    User { name: "powerless root", uid: 0, groups: &[0], capabilities: 0 },
    User { name: "capable user 2", uid: 2, groups: &[2], capabilities: CAP_FSETID | CAP_SYS_ADMIN },
];

impl User {
    /// Takes on this identity. The real user stays root, which is the way back.
    pub fn assume(&self) -> nix::Result<()> {
        seteuid(Uid::from_raw(0))?;
        set_capabilities(u32::MAX)?;
        let groups: Vec<Gid> = self.groups.iter().copied().map(Gid::from_raw).collect();
        setgroups(&groups[1..])?;
        setegid(groups[0])?;
        seteuid(Uid::from_raw(self.uid))?;
        set_capabilities(self.capabilities)
    }
}

/// Of the first 32 capabilities, makes effective those that are `wanted` and permitted.
#[allow(unsafe_code)]
fn set_capabilities(wanted: u32) -> nix::Result<()> {
    const VERSION_3: u32 = 0x2008_0522;
    let (mut header, mut sets) = ([VERSION_3, 0], [[0u32; 3]; 2]);
    // SAFETY: the arrays have the layout of version 3's header and of its two sets.
    Errno::result(unsafe { libc::syscall(libc::SYS_capget, &raw mut header, &raw mut sets) })?;
    let [effective, permitted, _] = &mut sets[0];
    *effective = wanted & *permitted;
    // SAFETY: as above.
    Errno::result(unsafe { libc::syscall(libc::SYS_capset, &raw mut header, &raw const sets) })?;
    Ok(())
}
