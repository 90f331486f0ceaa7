//! After a repair, a read gives the bytes that were written or an error, and `fsck --data` names the file.

use nix::errno::Errno;

use super::damage::metadata;
use super::{
    ALLOCATE, BOTH, MIB, PUNCH, accept, content, copy, error_of, finish, get_block, image,
    image_with, killed_after, make, make_file, mount, pattern, read_only, refused_paths, repair,
    spoil, tiny, unverified, wipe,
};
use crate::device::Memory;
use crate::fs::{ACCESS_ACL, Change, DEFAULT_ACL, Fs, New, Seek, SetXattr};
use crate::layout::acl::{self, Entry, MASK, NAMED_USER, NO_ID, OTHER, OWNER, OWNING_GROUP};
use crate::layout::{self, BLOCK, BLOCK64, Checksums, DIRECT, FileType, Ino, LOSSES, Superblock};

const ROOT: Ino = Ino::ROOT;
const FILES: u32 = 22;
/// The first inode that a test makes.
const FILE: Ino = Ino(2);
/// A file of this size has an indirect block.
const LARGE: usize = 40 * BLOCK + 200;
/// Where the part of a file starts that its indirect block leads to.
const INDIRECT: u64 = DIRECT as u64 * BLOCK64;

fn file_content(n: u32) -> Vec<u8> {
    pattern(n.into(), [LARGE / 2, LARGE][n as usize % 2])
}

/// An image of large and small files, both cleanly unmounted and with a log to replay.
fn samples() -> [Memory; 2] {
    let clean = image(8 * MIB, |fs| {
        for n in 0..FILES {
            make_file(fs, ROOT, &format!("file{n:02}"), &file_content(n));
        }
    });
    [killed_after(&clean, |fs| _ = make_file(fs, ROOT, "logged", b"logged")), clean]
}

/// Repairs a sample that is `damaged`, and checks the rule. Returns how many files are still whole.
fn count_whole(damaged: &Memory, case: impl std::fmt::Debug) -> usize {
    let (repaired, report) = repair(damaged);
    let fs = read_only(&repaired).unwrap();
    let named = refused_paths(&repaired);
    let is_whole = |&n: &u32| {
        let ino = Ino(n + 2);
        let expected = file_content(n);
        for (lbn, part) in (0..).zip(expected.chunks(BLOCK)) {
            let mut block = [0; BLOCK];
            if let Ok(len) = fs.read(ino, lbn * BLOCK64, &mut block) {
                assert!(block[..len] == *part, "{case:?}: file {n}, block {lbn}");
            }
        }
        // Damage can give a file any size, so this does not read it whole.
        let is_whole = fs.read(ino, 0, &mut [0; LARGE]).is_ok();
        let paths = [format!("/file{n:02}"), format!("/lost+found/#{ino}")];
        // lost+found may have taken its number.
        let is_gone = fs.stat(ino).map_or(true, |ip| ip.is_dir());
        assert!(
            is_whole || is_gone || paths.iter().any(|path| named.contains(path)),
            "{case:?}: {n} is not among {named:?} {:?}",
            report.findings
        );
        is_whole
    };
    (0..FILES).filter(is_whole).count()
}

/// Checks the rule for a copy that has only zeros from byte `cut` of block `start` on.
fn cut_copy(image: &Memory, start: u32, cut: usize) -> usize {
    let damaged = wipe(image, start + 1..read_only(image).unwrap().superblock().blocks);
    spoil(&damaged, start, |block| block[cut..].fill(0));
    count_whole(&damaged, (start, cut))
}

#[test]
fn a_copy_that_ends_in_zeros_serves_none_of_them_and_all_the_files_before_them() {
    for image in samples() {
        let sb = read_only(&image).unwrap().superblock();
        let whole = (0..4).map(|group| cut_copy(&image, sb.table(group, 0).get(), 0));
        assert_eq!(Vec::from_iter(whole), [0, 7, 14, 21]);
    }
}

#[test]
fn no_damage_to_a_block_of_metadata_makes_a_file_read_wrong() {
    let mut rng = fastrand::Rng::with_seed(3);
    for image in samples() {
        let groups = read_only(&image).unwrap().superblock().group(0).get();
        for (number, ..) in metadata(&image).into_iter().filter(|&(number, ..)| number >= groups) {
            cut_copy(&image, number, rng.usize(..1024));
            count_whole(&wipe(&image, [number]), number);
            for _ in 0..6 {
                let damaged = copy(&image);
                let reach = [100, 1000, BLOCK - 8][rng.usize(..3)];
                let at = rng.usize(..reach);
                let value = rng.u8(..2) * rng.u8(..);
                spoil(&damaged, number, |block| block[at..at + rng.usize(1..8)].fill(value));
                count_whole(&damaged, (number, at));
            }
        }
    }
}

/// A repaired image whose one file has lost its indirect block.
fn without_addresses(checksums: Checksums) -> Memory {
    let sound =
        image_with(checksums, 4 * MIB, |fs| _ = make_file(fs, ROOT, "f", &pattern(0, LARGE)));
    let indirect = read_only(&sound).unwrap().stat(FILE).unwrap().addr[DIRECT as usize];
    repair(&wipe(&sound, [indirect])).0
}

fn resize(fs: &Fs, size: u64) {
    fs.setattr(FILE, &Change { size: Some(size), ..Change::default() }).unwrap();
}

#[test]
fn lost_addresses_give_eio_and_no_change_turns_them_into_zeros() {
    for checksums in BOTH {
        let repaired = without_addresses(checksums);
        assert_ne!(
            layout::body::<Superblock>(&get_block(&repaired, 1).0).read_features & LOSSES,
            0
        );
        let (fs, device) = mount(&repaired, tiny());
        let errors = [
            error_of(fs.read(FILE, INDIRECT, &mut [0])),
            error_of(fs.write(FILE, INDIRECT + 1, b"x")),
            error_of(fs.append(FILE, b"x")),
            error_of(fs.fallocate(FILE, 0, MIB, ALLOCATE)),
            error_of(fs.fallocate(FILE, 0, BLOCK64, PUNCH)),
        ];
        assert_eq!(errors.map(|error| error.errno()), [Errno::EIO; 5]);
        assert_eq!(fs.seek(FILE, 0, Seek::Hole).unwrap(), LARGE as u64);
        resize(&fs, MIB);
        assert_eq!(fs.read(FILE, MIB - 1, &mut [0]).unwrap(), 1);
        let mut start = vec![0; INDIRECT as usize];
        fs.read(FILE, 0, &mut start).unwrap();
        assert!(pattern(0, LARGE).starts_with(&start));
        finish(fs, &device);
        assert_eq!(refused_paths(&device.memory), ["/f"]);

        start.resize(LARGE, 0);
        assert!(content(&unverified(&repaired), FILE).unwrap() == start);
        assert!(content(&read_only(&accept(&repaired)).unwrap(), FILE).unwrap() == start);
    }
}

#[test]
fn overwriting_or_cutting_off_the_lost_part_cures_the_file() {
    let cures: [fn(&Fs); 2] = [
        |fs| fs.write_all(FILE, 0, &pattern(1, LARGE)).unwrap(),
        |fs| [INDIRECT, MIB].into_iter().for_each(|size| resize(fs, size)),
    ];
    for cure in cures {
        let (fs, device) = mount(&without_addresses(Checksums::On), tiny());
        cure(&fs);
        finish(fs, &device);
        assert_eq!(refused_paths(&device.memory), [""; 0]);
    }
}

#[test]
fn a_damaged_indirect_block_keeps_the_addresses_that_checksums_prove() {
    let damaged = image(4 * MIB, |fs| _ = make_file(fs, ROOT, "f", &pattern(0, LARGE)));
    let indirect = read_only(&damaged).unwrap().stat(FILE).unwrap().addr[DIRECT as usize];
    spoil(&damaged, indirect, |block| [4, 2000].into_iter().for_each(|at| block[at] ^= 0x55));
    let (repaired, report) = repair(&damaged);
    assert!(report.is_harmless(), "{:?}", report.findings);
    assert!(content(&read_only(&repaired).unwrap(), FILE).unwrap() == pattern(0, LARGE));
}

#[test]
fn the_inodes_of_a_damaged_block_keep_their_bytes_and_serve_them_only_on_request() {
    for checksums in BOTH {
        let damaged = image_with(checksums, 4 * MIB, |fs| {
            make_file(fs, ROOT, "f", &pattern(0, LARGE));
            let link = New { mode: FileType::Symlink.mode(0o777), target: b"f", ..New::default() };
            fs.create(ROOT, Some(b"s"), &link).unwrap();
        });
        let inodes = read_only(&damaged).unwrap().superblock().ilist_block(0, 0).get();
        spoil(&damaged, inodes, |block| block[BLOCK - 1] ^= 0x55);
        let repaired = repair(&damaged).0;
        assert_eq!(refused_paths(&repaired), ["/f", "/s"]);
        assert!(content(&unverified(&repaired), FILE).unwrap() == pattern(0, LARGE));
        assert_eq!(read_only(&accept(&repaired)).unwrap().readlink(Ino(3)).unwrap(), b"f");

        let (fs, _) = mount(&repaired, tiny());
        assert_eq!(fs.stat(FILE).unwrap().permissions(), 0o600);
        assert_eq!(error_of(fs.readlink(Ino(3))).errno(), Errno::EIO);
        assert_eq!(error_of(fs.seek(FILE, 0, Seek::Data)).errno(), Errno::EIO);
        resize(&fs, 0);
        fs.write_all(FILE, 0, b"cured").unwrap();
        assert_eq!(content(&fs, FILE).unwrap(), b"cured");
    }
}

#[test]
fn a_file_that_loses_its_acl_is_closed_to_all_but_its_owner() {
    let entries = [
        (OWNER, 7, NO_ID),
        (NAMED_USER, 0, 7),
        (OWNING_GROUP, 0, NO_ID),
        (MASK, 7, NO_ID),
        (OTHER, 5, NO_ID),
    ];
    let value = acl::encode(&entries.map(|(tag, rights, id)| Entry { tag, rights, id }));
    for (file_type, name, expected) in
        [(FileType::File, ACCESS_ACL, 0o700), (FileType::Directory, DEFAULT_ACL, 0o600)]
    {
        let damaged = image(4 * MIB, |fs| {
            fs.setxattr(make(fs, ROOT, "f", file_type), name, Some(&value), SetXattr::Any).unwrap();
        });
        let attributes = read_only(&damaged).unwrap().stat(FILE).unwrap().xattr;
        spoil(&damaged, attributes, |block| block[3000] ^= 0x55);
        let repaired = read_only(&repair(&damaged).0).unwrap();
        assert_eq!(repaired.stat(FILE).unwrap().permissions(), expected);
    }
}

#[test]
fn a_file_that_loses_its_directory_is_closed_if_others_may_enter_its_new_one() {
    for (mode, uid, expected) in [(0o700, 0, 0o644), (0o755, 0, 0o600), (0o700, 2, 0o600)] {
        let damaged = image(4 * MIB, |fs| {
            make(fs, make(fs, ROOT, "private", FileType::Directory), "key", FileType::File);
            let new = New { mode: FileType::Directory.mode(mode), uid, ..New::default() };
            fs.create(ROOT, Some(b"lost+found"), &new).unwrap();
        });
        let entries = read_only(&damaged).unwrap().stat(Ino(2)).unwrap().addr[0];
        spoil(&damaged, entries, |block| block[3000] ^= 0x55);
        let repaired = read_only(&repair(&damaged).0).unwrap();
        assert_eq!(repaired.stat(Ino(3)).unwrap().permissions(), expected);
    }
}

#[test]
#[ignore = "takes a minute: scripts/soak.sh runs it"]
fn soak() {
    let many_cuts = (0..48).chain((48..BLOCK).step_by(53)).chain(BLOCK - 8..BLOCK);
    for image in samples() {
        let sb = read_only(&image).unwrap().superblock();
        let sealed = Vec::from_iter(metadata(&image).into_iter().map(|(block, ..)| block));
        for start in sb.group(0).get()..sb.data(sb.ready_groups - 1).end {
            cut_copy(&image, start, BLOCK / 2);
            if sealed.contains(&start) {
                many_cuts.clone().for_each(|cut| _ = cut_copy(&image, start, cut));
            }
        }
    }
}
