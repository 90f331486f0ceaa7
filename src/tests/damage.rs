//! Damaged images: what a mount makes of them, and what fsck does.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::{Arc, LazyLock};

use nix::errno::Errno;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::aged::{life, samples};
use super::model::Model;
use super::op::Op;
use super::perform::perform;
use super::{
    MIB, copy, error_of, faults, forge, get_block, image, image_with, is_damaged, is_unusable,
    make, make_file, mentions, mount, pattern, put_block, read_only, repair, tiny, unverified,
};
use crate::cache::BlockNo;
use crate::device::{BlockDevice, Memory};
use crate::error::{Cause, Error, Result};
use crate::fs::{Fs, LastLink, Seek};
use crate::fsck;
use crate::layout::{
    self, BLOCK, BLOCK64, Bit, Checksums, Dinode, FileType, Group, Ino, Inodes, Kind, Label,
    SUMS_PER_TABLE, Superblock, dirent,
};

const OWNED_BY_A_FILE: RangeInclusive<u16> = Kind::Indirect as u16..=Kind::Xattr as u16;

/// An image with every kind of block, and enough files for several blocks of the i-list.
pub fn sample(checksums: Checksums) -> Memory {
    image_with(checksums, 4 * MIB, |fs| {
        let ops = [
            Op::Create("a"),
            Op::Append("a", 9000),
            Op::SetXattr("a", 100),
            Op::Create("b"),
            Op::Append("b", 50 * BLOCK),
            Op::Mkdir("d"),
            Op::Mkdir("d/e"),
            Op::Symlink("d/c", 1000),
            Op::Link("a", "d/e/a"),
        ];
        for (seed, mut op) in (0..).zip(ops) {
            perform(fs, &mut op, seed).unwrap();
        }
        let many = make(fs, Ino::ROOT, "many", FileType::Directory);
        for n in 0..40 {
            make_file(fs, many, &format!("{n:0200}"), &pattern(n + 100, 700));
        }
    })
}

/// The number, kind and owner of each block that has a valid checksum for its place. That leaves
/// out file data and the copies in the log, but not the records of the log.
pub fn metadata(memory: &Memory) -> Vec<(u32, u16, u32)> {
    let sb: Superblock = *layout::body(&get_block(memory, 1).0);
    let mut found = Vec::new();
    for number in 1..(memory.size() / BLOCK64) as u32 {
        let block = get_block(memory, number).0;
        if layout::is_sealed(&sb.uuid, BlockNo::new(number).unwrap(), &block) {
            let kind = u16::from_le_bytes([block[4], block[5]]);
            let owner = u32::from_le_bytes([block[8], block[9], block[10], block[11]]);
            found.push((number, kind, owner));
        }
    }
    found
}

/// Whether block `number` is a free data block, or a table of only such blocks. It may still hold the
/// metadata of a deleted file.
fn is_free(memory: &Memory, number: u32) -> bool {
    let sb: Superblock = *layout::body(&get_block(memory, 1).0);
    let (group, bits) = match Label::read(Kind::Sums, &get_block(memory, number).0) {
        Some(Label { owner, index, .. }) => {
            (owner, index * SUMS_PER_TABLE..(index + 1) * SUMS_PER_TABLE)
        }
        None => match sb.locate_block(number) {
            Some((group, bit)) => (group, bit..bit + 1),
            None => return false,
        },
    };
    let bitmaps = get_block(memory, sb.group(group).get());
    layout::body::<Group>(&bitmaps.0).blocks.find(bits, Bit::Set).is_none()
}

/// Whether `error` is the one for damage to block `number`.
fn is_blamed(error: &Error, number: u32, sb: &Superblock) -> bool {
    let Error::Mismatch(mismatch) = error else { return is_damaged(error, number) };
    let is_table = |group| (sb.ilist(group).end..sb.data(group).start).contains(&number);
    mismatch.cause == Cause::LostChecksum && (0..sb.ready_groups).any(is_table)
}

#[test]
fn any_overwritten_metadata_block_is_named_and_repaired_and_other_files_are_intact() {
    for sound in samples() {
        let fs = read_only(&sound).unwrap();
        let mut kinds = BTreeSet::new();
        let before = Model::of(&fs).unwrap();
        for (number, kind, owner) in metadata(&sound) {
            if kind == Kind::LogRecord as u16 || is_free(&sound, number) {
                continue;
            }
            let damaged = copy(&sound);
            put_block(&damaged, number, &pattern(number.into(), BLOCK));
            if let Err(error) = read_only(&damaged).and_then(|fs| Model::of(&fs)) {
                assert!(is_blamed(&error, number, &fs.superblock()), "block {number}: {error:?}");
            }
            let (repaired, found) = repair(&damaged);
            assert!(mentions(&found, &format!("block {number}: ")), "{:?}", found.findings);
            let after = Model::of(&unverified(&repaired)).unwrap();
            for (path, &id) in &before.paths {
                let ino = fs.namei(path.as_bytes(), LastLink::Keep).unwrap().ino;
                let (group, bit) = fs.superblock().locate_inode(ino);
                let held_its_inode = fs.superblock().ilist_block(group, bit / 15).get() == number;
                let belonged_to_it = OWNED_BY_A_FILE.contains(&kind) && owner == ino.0;
                let in_place = after
                    .paths
                    .get(path)
                    .is_some_and(|&id_after| after.nodes[id_after] == before.nodes[id]);
                let adopted =
                    kind == Kind::Directory as u16 && after.nodes.contains(&before.nodes[id]);
                assert!(
                    held_its_inode || belonged_to_it || in_place || adopted,
                    "block {number} took {path} with it"
                );
            }
            kinds.insert(kind);
        }
        assert_eq!(kinds.remove(&(Kind::Sums as u16)), fs.superblock().has_checksums());
        assert_eq!(kinds, [1, 2, 4, 5, 6, 7, 8, 9].into());
    }
}

#[test]
fn faults_behind_valid_checksums_are_found_and_lose_no_content() {
    for sound in samples() {
        let fs = read_only(&sound).unwrap();
        let sb = fs.superblock();
        let [root, a, b, d, e] = ["", "a", "b", "d", "d/e"]
            .map(|path| fs.namei(path.as_bytes(), LastLink::Keep).unwrap());
        // Each of these three changes one structure, and gives its block a valid checksum again.
        let inode = |image: &Memory, ino: Ino, change: &dyn Fn(&mut Dinode)| {
            forge(image, sb.ilist_block(0, 0).get(), |block| {
                change(&mut layout::body_mut::<Inodes>(block)[ino.0 as usize - 1])
            });
        };
        let entries =
            |image: &Memory, dir: &Dinode, change: &dyn Fn(&mut layout::Bytes) -> Option<()>| {
                forge(image, dir.addr[0], |block| change(layout::body_mut(block)).unwrap());
            };
        let group = |image: &Memory, change: &dyn Fn(&mut Group)| {
            forge(image, sb.group(0).get(), |block| change(layout::body_mut(block)))
        };
        type Spoil<'a> = &'a dyn Fn(&Memory);
        let cases: [(&str, Spoil<'_>); 12] = [
            ("counts 7 links, but has 2", &|image| inode(image, a.ino, &|ip| ip.links = 7)),
            ("counts 1 blocks, but has 51", &|image| inode(image, b.ino, &|ip| ip.blocks = 1)),
            ("is claimed twice", &|image| inode(image, a.ino, &|ip| ip.addr[5] = b.addr[0])),
            ("not a data block", &|image| inode(image, a.ino, &|ip| ip.addr[5] = 2)),
            ("has the wrong parent", &|image| inode(image, e.ino, &|ip| ip.parent = e.ino.0)),
            ("bitmaps of group 0", &|image| group(image, &|g| g.blocks.set(0..30, Bit::Clear))),
            ("bitmaps of group 0", &|image| group(image, &|g| g.inodes.set(1..2, Bit::Clear))),
            ("are counted as free", &|image| {
                forge(image, 1, |block| layout::body_mut::<Superblock>(block).free_blocks = 0)
            }),
            ("orphan list", &|image| {
                forge(image, 1, |block| layout::body_mut::<Superblock>(block).first_orphan = 200)
            }),
            ("is in no directory", &|image| {
                entries(image, &root, &|body| dirent::replace(body, b"b", None))
            }),
            ("appears twice", &|image| {
                entries(image, &root, &|body| dirent::insert(body, b"a", b.target()))
            }),
            ("second link to a directory", &|image| {
                // This makes d and e a cycle that the root does not lead to.
                entries(image, &root, &|body| dirent::replace(body, b"d", None));
                entries(image, &e, &|body| dirent::insert(body, b"d", d.target()));
                inode(image, d.ino, &|ip| ip.parent = e.ino.0);
            }),
        ];
        for (expected, spoil) in cases {
            let damaged = copy(&sound);
            spoil(&damaged);
            let (repaired, found) = repair(&damaged);
            assert!(mentions(&found, expected), "{expected:?} is not in {:?}", found.findings);
            let after = Model::of(&read_only(&repaired).unwrap()).unwrap();
            assert!(
                Model::of(&fs).unwrap().nodes.iter().all(|node| after.nodes.contains(node)),
                "{expected}"
            );
        }
    }
}

#[test]
fn using_or_deleting_a_damaged_file_leaves_the_filesystem_writable() {
    for sound in samples() {
        for (number, kind, _) in metadata(&sound) {
            if !OWNED_BY_A_FILE.contains(&kind) && kind != Kind::Sums as u16 {
                continue;
            }
            let damaged = copy(&sound);
            put_block(&damaged, number, &[0; BLOCK]);
            let (fs, _) = mount(&damaged, tiny());
            for path in ["a", "b", "d/c", "d/e/a"] {
                let ops = [
                    Op::Overwrite(path, 10..200_000),
                    Op::Allocate(path, 0..300_000),
                    Op::Punch(path, 10..200_000),
                    Op::Truncate(path, 5),
                    Op::Unlink(path),
                ];
                for mut op in ops {
                    match perform(&fs, &mut op, 0) {
                        Ok(()) => {}
                        // The path is a symlink, which has no content to change.
                        Err(Error::Refused(Errno::EINVAL)) if path == "d/c" => {}
                        Err(Error::Refused(Errno::ENOSPC)) if fs.superblock().free_blocks < 75 => {}
                        Err(error) => assert!(
                            is_blamed(&error, number, &fs.superblock()),
                            "{op:?}, with block {number} damaged: {error:?}"
                        ),
                    }
                    if let Err(error) = fs.sync() {
                        panic!("{op:?} stopped the journal, with block {number} damaged: {error}");
                    }
                }
            }
        }
    }
}

#[test]
fn an_orphan_list_that_names_a_free_inode_is_cut_before_that_inode_is_reused() {
    let damaged = image(MIB, |_| ());
    forge(&damaged, 1, |block| layout::body_mut::<Superblock>(block).first_orphan = 2);
    let (fs, device) = mount(&damaged, tiny());
    assert_eq!(make_file(&fs, Ino::ROOT, "f", b"x"), Ino(2));
    fs.unlink(Ino::ROOT, b"f").unwrap();
    super::finish(fs, &device);
}

#[test]
fn an_image_from_a_newer_release_is_refused_by_name() {
    let cases: [(fn(&mut Superblock), _); 2] = [
        (|sb| sb.version = 2, "format version 2 needs"),
        (|sb| sb.read_features = 0x100, "features 0x100 need"),
    ];
    for (change, message) in cases {
        let newer = sample(Checksums::On);
        forge(&newer, 1, |block| change(layout::body_mut(block)));
        let error = error_of(read_only(&newer));
        assert!(is_unusable(&error, message), "{error:?}");
        assert!(faults(&newer)[0].contains(message));
    }
    let newer = sample(Checksums::On);
    forge(&newer, 1, |block| layout::body_mut::<Superblock>(block).write_features = 1);
    read_only(&newer).unwrap();
    let error = error_of(Fs::open(newer, tiny()));
    assert!(is_unusable(&error, "writing with features 0x1 needs"), "{error:?}");
}

/// Fails on any error but damage, a journal that damage has stopped, or one of `refusals`.
#[track_caller]
fn allow_damage<T>(result: Result<T>, refusals: &[Errno]) {
    match result {
        Ok(_) | Err(Error::Damaged { .. } | Error::Mismatch(_)) => {}
        Err(Error::Stopped(cause)) if matches!(*cause, Error::Damaged { .. }) => {}
        Err(Error::Refused(errno)) if refusals.contains(&errno) => {}
        Err(error) => panic!("damage does not explain {error:?}"),
    }
}

/// Uses all of a damaged filesystem, as a mount would. It goes on after the errors that damage
/// explains, and fails on any other.
fn exercise(fs: &Fs, seed: u64) {
    let look = |_: &[u8], ip: &crate::fs::Inode| {
        // Each call is made on every type of file, so the wrong types refuse it.
        allow_damage(fs.xattrs(ip.ino), &[]);
        allow_damage(fs.readlink(ip.ino), &[Errno::EINVAL]);
        allow_damage(fs.seek(ip.ino, 0, Seek::Hole), &[Errno::EISDIR, Errno::EINVAL, Errno::ENXIO]);
        allow_damage(
            fs.seek(ip.ino, 9000, Seek::Data),
            &[Errno::EISDIR, Errno::EINVAL, Errno::ENXIO],
        );
        for offset in [0, ip.size.saturating_sub(9000)] {
            let read = fs.read(ip.ino, offset, &mut [0; 60 * BLOCK]);
            allow_damage(read, &[Errno::EISDIR, Errno::EINVAL]);
        }
        Ok(())
    };
    let walk_from = |root| {
        let walked = crate::archive::walk::walk(fs, root, Vec::new(), look);
        walked.map_err(|error| error.downcast::<Error>().unwrap())
    };
    allow_damage(fs.stat(Ino::ROOT).and_then(walk_from), &[]);

    let mut rng = fastrand::Rng::with_seed(seed);
    let mut ops = Vec::from_iter((0..30).map(|_| Op::random(&mut rng)));
    ops.extend(["a", "b", "d/c", "d/e/a"].map(Op::Unlink));
    for mut op in ops {
        // A forged count can make the disk look full, or a file look as if it had too many links.
        let refusals = [&op.refusals()[..], &[Errno::ENOSPC, Errno::EMLINK]].concat();
        allow_damage(perform(fs, &mut op, seed), &refusals);
    }
    allow_damage(fs.close(), &[]);
}

/// Whether `error` refuses the image because of its superblock's magic, format or size.
fn blames_superblock(error: &Error) -> bool {
    let reasons = [
        "not a sixfs image",
        "a newer sixfs",
        "mkfs-sixfs did not finish",
        "the image is truncated",
        "there is no backup to use",
    ];
    reasons.iter().any(|reason| is_unusable(error, reason))
}

/// An image to mutate, and the numbers of its metadata blocks.
struct Subject {
    image: Memory,
    blocks: Vec<u32>,
}

impl Subject {
    fn new(image: Memory) -> Self {
        let blocks = metadata(&image).into_iter().map(|(number, ..)| number).collect();
        Self { image, blocks }
    }
}

static CLEAN: LazyLock<Subject> = LazyLock::new(|| Subject::new(sample(Checksums::On)));

static AGED: LazyLock<Subject> = LazyLock::new(|| Subject::new(life(Checksums::On).pop().unwrap()));

static UNSUMMED: LazyLock<Subject> = LazyLock::new(|| Subject::new(sample(Checksums::Off)));

/// The sample after a crash that left a log and an orphan.
static CRASHED: LazyLock<Subject> = LazyLock::new(|| {
    let (fs, device) = mount(&sample(Checksums::On), tiny());
    for mut op in [Op::Open("b"), Op::Unlink("b"), Op::Fsync, Op::Create("f"), Op::Fsync] {
        perform(&fs, &mut op, 0).unwrap();
    }
    Subject::new(copy(&device.memory))
});

fn cases() -> ProptestConfig {
    let cases = std::env::var("PROPTEST_CASES").map_or(2250, |cases| cases.parse().unwrap());
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(6),
        failure_persistence: None,
        ..Default::default()
    }
}

proptest! {
    #![proptest_config(cases())]

    #[test]
    fn mutated_images_cause_no_panic_and_one_repair_is_enough(
        subject in 0..4usize,
        reseal in prop::bool::weighted(0.9),
        seed: u64,
        // Each change picks a metadata block, a 32-bit word in it, and a new value.
        changes in prop::collection::vec((
            any::<prop::sample::Index>(),
            prop_oneof![1..48usize, 1..420usize, 1..1024usize],
            prop_oneof![
                0..70u32,
                60..400u32,
                any::<u32>(),
                Just(u32::MAX),
                (0..16u32).prop_map(|file_type| file_type << 12),
            ],
        ), 1..8),
    ) {
        let subject = [&CLEAN, &CRASHED, &AGED, &UNSUMMED][subject];
        let damaged = copy(&subject.image);
        for (which, word, value) in changes {
            let number = *which.get(&subject.blocks);
            let mut block = get_block(&damaged, number);
            block.0[word * 4..][..4].copy_from_slice(&value.to_le_bytes());
            if reseal {
                layout::seal(&[0; 16], BlockNo::new(number).unwrap(), &mut block.0);
            }
            put_block(&damaged, number, &block.0);
        }
        match Fs::open(copy(&damaged), tiny()).and_then(|fs| fs.recover().map(|()| fs)) {
            Ok(fs) => exercise(&fs, seed),
            Err(Error::Damaged { .. }) => {}
            Err(error) => prop_assert!(blames_superblock(&error), "{:?}", error),
        }
        let repaired = Arc::new(damaged);
        match fsck::repair(repaired.clone(), tiny(), fsck::Damage::Refuse, &|_, _| ()) {
            Ok(report) if report.left == 0 => {
                prop_assert_eq!(faults(&repaired), [""; 0], "after {:?}", report.findings);
            }
            // fsck has said that it could not repair everything.
            Ok(_) => {}
            Err(error) => prop_assert!(blames_superblock(&error), "{:?}", error),
        }
    }
}
