//! fsck does no harm: it keeps what it can, says what it cannot, and may be cut off.

use super::damage::{metadata, sample};
use super::model::Model;
use super::power_cut::cuts;
use super::{
    MIB, content, copy, forge, image, make, make_file, mount, pattern, put_block, read_only,
    repair, repair_on, spoil, tiny,
};
use crate::device::Memory;
use crate::device::faulty::Faulty;
use crate::fs::Options;
use crate::fs::fsck::{self, Finding};
use crate::layout::{self, BLOCK, BLOCK64, DIRECT, FileType, Ino, Inodes, Kind};

fn model(image: &Memory) -> Model {
    Model::of(&read_only(image).unwrap()).unwrap()
}

#[test]
fn one_flipped_bit_in_any_metadata_block_loses_nothing() {
    let (sound, mut rng) = (sample(), fastrand::Rng::with_seed(5));
    let whole = model(&sound);
    for (number, ..) in metadata(&sound) {
        // In the checksum, the label, the first structure, and anywhere.
        for bit in [0..32, 32..128, 128..1024, 1024..8 * BLOCK].map(|bits| rng.usize(bits)) {
            let damaged = copy(&sound);
            spoil(&damaged, number, |block| block[bit / 8] ^= 1 << (bit % 8));
            let (repaired, report) = repair(&damaged);
            assert!(report.is_harmless(), "block {number}, bit {bit}: {:?}", report.findings);
            assert!(model(&repaired).equals(&whole), "block {number}, bit {bit}");
        }
    }
}

#[test]
fn a_spoilt_sector_costs_only_what_was_in_it_and_every_loss_is_owned_up_to() {
    let sound = sample();
    let whole = model(&sound);
    for (number, kind, _) in metadata(&sound) {
        for sector in [0, 1, 7] {
            let damaged = copy(&sound);
            spoil(&damaged, number, |block| block[sector * 512..][..512].fill(0xa5));
            let (repaired, report) = repair(&damaged);
            let (after, said) = (model(&repaired), format!("{:?}", report.findings));
            let differs = |&(path, &id): &(&String, &usize)| {
                after.paths.get(path).is_none_or(|&now| after.nodes[now] != whole.nodes[id])
            };
            let changed = Vec::from_iter(whole.paths.iter().filter(differs).map(|(path, _)| path));
            assert!(changed.is_empty() || !report.is_harmless(), "block {number}: {changed:?}");
            if kind == Kind::Inodes as u16 {
                // Three inodes reach into a sector, and one of them may have two names.
                assert!(
                    changed.len() <= 4
                        && changed.iter().all(|path| said.contains(&format!("/{path}"))),
                    "{changed:?} {said}"
                );
            } else if number == read_only(&sound).unwrap().namei(b"many", false).unwrap().addr[0] {
                assert!(changed.len() <= 4, "{}", changed.len());
            }
        }
    }
}

#[test]
fn an_unreadable_block_is_repaired_like_a_wiped_one_and_stops_no_reader() {
    let sound = sample();
    for (number, kind, _) in metadata(&sound) {
        let unreadable = || {
            let device = Faulty::new(copy(&sound));
            device.lose(u64::from(number) * BLOCK64);
            device
        };
        let wiped = copy(&sound);
        put_block(&wiped, number, &[0; BLOCK]);
        let (repaired, report) = repair_on(unreadable());
        assert!(model(&repaired).equals(&model(&repair(&wiped).0)), "block {number}");
        let fs = fsck::open_damaged(unreadable(), &Options { read_only: true, ..tiny() }).unwrap();
        if kind < Kind::Inodes as u16 {
            assert!(
                report.is_harmless() && Model::of(&fs).unwrap().equals(&model(&sound)),
                "{number}"
            );
        }
    }
}

/// A directory that reaches its double indirect block, alone in its block of the i-list.
fn large_directory() -> (Memory, usize) {
    let names = (DIRECT as usize + 1020 + 3) * 15;
    let image = image(16 * MIB, |fs| {
        let files = Vec::from_iter((0..14).map(|n| make_file(fs, Ino::ROOT, &n.to_string(), b"x")));
        let dir = make(fs, Ino::ROOT, "d", FileType::Directory);
        (0..names)
            .for_each(|n| _ = fs.link(files[0], dir, format!("{n:0255}").as_bytes()).unwrap());
    });
    (image, names)
}

#[test]
fn a_large_directory_gets_back_all_its_blocks() {
    let (sound, names) = large_directory();
    let fs = read_only(&sound).unwrap();
    let (inodes, dir) = (fs.superblock().ilist_block(0, 1).get(), fs.namei(b"d", false).unwrap());
    let [single, double] = [0, 1].map(|level| dir.addr[DIRECT as usize + level]);
    for wiped in [vec![inodes], vec![single], vec![inodes, double], vec![inodes - 2, inodes]] {
        let damaged = copy(&sound);
        wiped.iter().for_each(|&block| put_block(&damaged, block, &[0; BLOCK]));
        let fs = read_only(&repair(&damaged).0).unwrap();
        assert_eq!(fs.list(fs.namei(b"d", false).unwrap().ino).unwrap().len(), names, "{wiped:?}");
    }
}

#[test]
fn a_large_file_keeps_what_its_indirect_blocks_still_name() {
    let bytes = pattern(1, 2200 * BLOCK);
    let sound = image(16 * MIB, |fs| {
        (0..14).for_each(|n| _ = make_file(fs, Ino::ROOT, &n.to_string(), b""));
        make_file(fs, Ino::ROOT, "f", &bytes);
    });
    let fs = read_only(&sound).unwrap();
    let (inodes, file) = (fs.superblock().ilist_block(0, 1).get(), fs.namei(b"f", false).unwrap());
    for (wiped, lost) in [(file.addr[DIRECT as usize + 1], 0), (inodes, DIRECT as usize * BLOCK)] {
        let damaged = copy(&sound);
        put_block(&damaged, wiped, &[0; BLOCK]);
        let (repaired, report) = repair(&damaged);
        assert!(
            content(&read_only(&repaired).unwrap(), file.ino).unwrap()[lost..] == bytes[lost..]
        );
        assert!(report.findings.contains(&Finding::Loss("part of the content of /f".into())));
    }
}

#[test]
fn a_block_of_another_file_is_neither_overwritten_nor_adopted() {
    let numbers = Vec::from_iter((0..1024u32).flat_map(|n| (300 + n % 50).to_le_bytes()));
    let sound = image(8 * MIB, |fs| {
        ["a", "b"].into_iter().for_each(|name| {
            _ = make_file(fs, Ino::ROOT, name, &name.repeat(200 * BLOCK).into_bytes())
        });
        make_file(fs, Ino::ROOT, "numbers", &numbers);
    });
    let fs = read_only(&sound).unwrap();
    let [a, b, index] = ["a", "b", "numbers"].map(|path| fs.namei(path.as_bytes(), false).unwrap());
    let (astray, misplaced, single) = (copy(&sound), copy(&sound), DIRECT as usize);
    spoil(&astray, fs.superblock().ilist_block(0, 0).get(), |block| {
        layout::body_mut::<Inodes>(block)[a.ino.0 as usize - 1].addr[single] = index.addr[0];
        block[BLOCK - 1] = 3;
    });
    put_block(&misplaced, a.addr[single], &super::get_block(&sound, b.addr[single]).0);
    for damaged in [astray, misplaced] {
        let fs = read_only(&repair(&damaged).0).unwrap();
        assert!(content(&fs, index.ino).unwrap() == numbers);
        assert!(!content(&fs, a.ino).unwrap().contains(&b'b'));
    }
}

#[test]
fn a_repair_that_is_cut_off_can_be_run_again_with_the_same_result() {
    let sound = sample();
    let fs = read_only(&sound).unwrap();
    let (sb, [a, b, many]) =
        (fs.superblock(), ["a", "b", "many"].map(|p| fs.namei(p.as_bytes(), false).unwrap()));
    let inodes = sb.ilist_block(0, 0).get();
    let (live, device) = mount(&sound, tiny());
    for name in ["x", "y", "z"] {
        make_file(&live, Ino::ROOT, name, &pattern(7, 5000));
        live.sync().unwrap();
    }
    let wipe = |image: &Memory, blocks: &[u32]| {
        let damaged = copy(image);
        blocks.iter().for_each(|&block| put_block(&damaged, block, &[0; BLOCK]));
        damaged
    };
    let shared = copy(&sound);
    forge(&shared, inodes, |block| {
        layout::body_mut::<Inodes>(block)[b.ino.0 as usize - 1].addr[..3]
            .copy_from_slice(&a.addr[..3])
    });
    let everything = [1, 2, inodes, inodes + 1];
    let images = [
        wipe(&sound, &everything),
        wipe(&sound, &[many.addr[0], b.addr[DIRECT as usize]]),
        wipe(&device.memory, &[2]),
        wipe(&device.memory, &[1, 3]),
        shared,
    ];
    for (n, damaged) in images.iter().enumerate() {
        let device = Faulty::new(copy(damaged));
        let expected = model(&repair_on(device.clone()).0);
        let check = |state: Memory, at| {
            if model(&repair(&state).0).equals(&expected) { Ok(()) } else { Err((n, at)) }
        };
        cuts(damaged, &device.records(), &mut fastrand::Rng::with_seed(0), 6, check).unwrap();
    }
}
