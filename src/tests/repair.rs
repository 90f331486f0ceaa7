//! fsck does no harm. It keeps what it can, reports what it loses, and can be interrupted safely.

use super::aged::samples;
use super::damage::{metadata, sample};
use super::model::Model;
use super::power_cut::cuts;
use super::{
    BOTH, MIB, content, copy, forge, image, image_with, make, make_file, mount, pattern, put_block,
    read_only, refused_paths, repair, repair_on, spoil, tiny, unverified, wipe,
};
use crate::device::Memory;
use crate::device::faulty::Faulty;
use crate::fs::LastLink;
use crate::fsck::{self, Finding};
use crate::layout::{
    self, BLOCK, BLOCK64, Checksums, DIRECT, FileType, Indirect, Ino, Inodes, Kind,
};

fn model(image: &Memory) -> Model {
    Model::of(&unverified(image)).unwrap()
}

#[test]
fn one_flipped_bit_in_any_metadata_block_loses_nothing() {
    for sound in samples() {
        let mut rng = fastrand::Rng::with_seed(5);
        let whole = model(&sound);
        for (number, ..) in metadata(&sound) {
            // One bit is flipped in each of: the checksum, the label, the first structure, the rest.
            for bits in [0..32, 32..128, 128..1024, 1024..8 * BLOCK] {
                let bit = rng.usize(bits);
                let damaged = copy(&sound);
                spoil(&damaged, number, |block| block[bit / 8] ^= 1 << (bit % 8));
                let (repaired, report) = repair(&damaged);
                assert!(report.is_harmless(), "block {number}, bit {bit}: {:?}", report.findings);
                assert!(model(&repaired).equals(&whole), "block {number}, bit {bit}");
            }
        }
    }
}

#[test]
fn every_loss_that_a_spoilt_sector_causes_is_owned_up_to() {
    for sound in samples() {
        let whole = model(&sound);
        for (number, kind, _) in metadata(&sound) {
            for sector in [0, 1, 7] {
                let damaged = copy(&sound);
                spoil(&damaged, number, |block| block[sector * 512..][..512].fill(0xa5));
                let (repaired, report) = repair(&damaged);
                let after = model(&repaired);
                let findings = format!("{:?}", report.findings);
                let mut changed = Vec::new();
                for (path, &id) in &whole.paths {
                    if after.paths.get(path).is_none_or(|&now| after.nodes[now] != whole.nodes[id])
                    {
                        changed.push(path);
                    }
                }
                assert!(changed.is_empty() || !report.is_harmless(), "block {number}: {changed:?}");
                if kind == Kind::Inodes as u16 {
                    // A file with two names is reported under the first.
                    for path in changed.iter().filter(|path| **path != "d/e/a") {
                        assert!(
                            findings.contains(&format!("/{path}")),
                            "{path} is not in {findings}"
                        );
                    }
                }
            }
        }
    }
}

#[test]
fn an_unreadable_block_is_repaired_like_a_wiped_one_and_stops_no_rescue() {
    for sound in samples() {
        for (number, kind, _) in metadata(&sound) {
            let unreadable = || {
                let device = Faulty::new(copy(&sound));
                device.lose(u64::from(number) * BLOCK64);
                device
            };
            let (repaired_after_wipe, _) = repair(&wipe(&sound, [number]));
            let (repaired, report) = repair_on(unreadable());
            assert!(model(&repaired).equals(&model(&repaired_after_wipe)), "block {number}");
            let fs = fsck::open_anyway(unreadable(), &tiny()).unwrap().0;
            if kind < Kind::Inodes as u16 {
                assert_eq!(report.is_harmless(), kind != Kind::LogHeader as u16, "{number}");
                assert!(Model::of(&fs).unwrap().equals(&model(&sound)), "{number}");
            }
        }
    }
}

/// An image with a directory that reaches its double indirect block, and the number of names in
/// that. Fourteen files are made first, so that the directory is alone in its block of the i-list.
fn large_directory() -> (Memory, usize) {
    let names = (DIRECT as usize + 1020 + 3) * 15;
    let image = image(16 * MIB, |fs| {
        let files = Vec::from_iter((0..14).map(|n| make_file(fs, Ino::ROOT, &n.to_string(), b"x")));
        let dir = make(fs, Ino::ROOT, "d", FileType::Directory);
        for n in 0..names {
            fs.link(files[0], dir, format!("{n:0255}").as_bytes()).unwrap();
        }
    });
    (image, names)
}

#[test]
fn a_large_directory_gets_back_all_its_blocks() {
    let (sound, names) = large_directory();
    let fs = read_only(&sound).unwrap();
    let inodes = fs.superblock().ilist_block(0, 1).get();
    let dir = fs.namei(b"d", LastLink::Keep).unwrap();
    let single = dir.addr[DIRECT as usize];
    let double = dir.addr[DIRECT as usize + 1];
    for wiped in [vec![inodes], vec![single], vec![inodes, double]] {
        let (repaired, _) = repair(&wipe(&sound, wiped.iter().copied()));
        let fs = read_only(&repaired).unwrap();
        assert_eq!(
            fs.list(fs.namei(b"d", LastLink::Keep).unwrap().ino).unwrap().len(),
            names,
            "{wiped:?}"
        );
    }
}

#[test]
fn a_large_file_keeps_what_its_indirect_blocks_still_name() {
    for checksums in BOTH {
        let bytes = pattern(1, 2200 * BLOCK);
        let sound = image_with(checksums, 16 * MIB, |fs| {
            for n in 0..14 {
                make_file(fs, Ino::ROOT, &n.to_string(), b"");
            }
            make_file(fs, Ino::ROOT, "f", &bytes);
        });
        let fs = read_only(&sound).unwrap();
        let inodes = fs.superblock().ilist_block(0, 1).get();
        let file = fs.namei(b"f", LastLink::Keep).unwrap();
        let double = file.addr[DIRECT as usize + 1];
        // The addresses of the direct blocks are only in the inode, so those blocks are lost with it.
        for (wiped, lost) in [(double, 0), (inodes, DIRECT as usize * BLOCK)] {
            let (repaired, report) = repair(&wipe(&sound, [wiped]));
            let kept = content(&unverified(&repaired), file.ino).unwrap();
            assert!(kept[lost..] == bytes[lost..]);
            let loss = Finding::Loss("part of the content of /f".into());
            assert_eq!(report.findings.contains(&loss), lost > 0);
            assert_eq!(refused_paths(&repaired).len(), usize::from(lost > 0));
        }
    }
}

#[test]
fn a_block_of_another_file_is_neither_overwritten_nor_adopted() {
    for checksums in BOTH {
        let numbers = Vec::from_iter((0..1024u32).flat_map(|n| (300 + n % 50).to_le_bytes()));
        let sound = image_with(checksums, 8 * MIB, |fs| {
            for name in ["a", "b"] {
                make_file(fs, Ino::ROOT, name, name.repeat(200 * BLOCK).as_bytes());
            }
            make_file(fs, Ino::ROOT, "numbers", &numbers);
        });
        let fs = read_only(&sound).unwrap();
        let [a, b, index] =
            ["a", "b", "numbers"].map(|path| fs.namei(path.as_bytes(), LastLink::Keep).unwrap());
        let single = DIRECT as usize;
        // Here the indirect address of "a" points to file data that looks like a list of addresses.
        let astray = copy(&sound);
        spoil(&astray, fs.superblock().ilist_block(0, 0).get(), |block| {
            layout::body_mut::<Inodes>(block)[a.ino.0 as usize - 1].addr[single] = index.addr[0];
            block[BLOCK - 1] = 3;
        });
        // Here the indirect block of "a" has been overwritten with that of "b".
        let misplaced = copy(&sound);
        put_block(&misplaced, a.addr[single], &super::get_block(&sound, b.addr[single]).0);
        for damaged in [astray, misplaced] {
            let (repaired, _) = repair(&damaged);
            let fs = unverified(&repaired);
            assert!(content(&fs, index.ino).unwrap() == numbers);
            assert!(!content(&fs, a.ino).unwrap().contains(&b'b'));
        }
    }
}

#[test]
fn a_repair_that_is_cut_off_can_be_run_again_with_the_same_result() {
    for checksums in BOTH {
        let sound = sample(checksums);
        let fs = read_only(&sound).unwrap();
        let sb = fs.superblock();
        let [a, b, many] =
            ["a", "b", "many"].map(|path| fs.namei(path.as_bytes(), LastLink::Keep).unwrap());
        let inodes = sb.ilist_block(0, 0).get();
        let (live, device) = mount(&sound, tiny());
        for name in ["x", "y", "z"] {
            make_file(&live, Ino::ROOT, name, &pattern(7, 5000));
            live.sync().unwrap();
        }
        let shared = copy(&sound);
        forge(&shared, inodes, |block| {
            layout::body_mut::<Inodes>(block)[b.ino.0 as usize - 1].addr[..3]
                .copy_from_slice(&a.addr[..3])
        });
        let everything = [1, 2, inodes, inodes + 1];
        let images = [
            wipe(&sound, everything),
            wipe(&sound, [many.addr[0], b.addr[DIRECT as usize]]),
            wipe(&device.memory, [2]),
            wipe(&device.memory, [1, 3]),
            // This is the first table, or else the first block of the root.
            wipe(&sound, [sb.ilist(0).end]),
            shared,
        ];
        for (n, damaged) in images.iter().enumerate() {
            let device = Faulty::new(copy(damaged));
            let (uninterrupted, _) = repair_on(device.clone());
            // A block that is lost, or is another file's, fails its checksum in either image.
            let bytes = |image: &Memory| Model::of(&unverified(image)).unwrap();
            let (expected, expected_refused) =
                (bytes(&uninterrupted), refused_paths(&uninterrupted));
            let check = |state: Memory, at| {
                let (repaired, _) = repair(&state);
                if !bytes(&repaired).equals(&expected)
                    || refused_paths(&repaired) != expected_refused
                {
                    return Err(format!("image {n}, cut after {at} records"));
                }
                Ok(())
            };
            cuts(damaged, &device.records(), &mut fastrand::Rng::with_seed(0), 6, check).unwrap();
        }
    }
}

#[test]
fn a_wrong_address_takes_no_block_from_another_file_even_on_a_full_disk() {
    for checksums in BOTH {
        let sound = image_with(checksums, 2 * MIB, |fs| {
            make_file(fs, Ino::ROOT, "a", &[b'a'; 50 * BLOCK]);
            let b = make(fs, Ino::ROOT, "b", FileType::File);
            fs.write(b, 0, &vec![b'b'; 2 * MIB as usize]).unwrap();
            assert_eq!(fs.superblock().free_blocks, 0);
        });
        let fs = read_only(&sound).unwrap();
        let [a, b] = ["a", "b"].map(|path| fs.namei(path.as_bytes(), LastLink::Keep).unwrap());
        let in_indirect_block = copy(&sound);
        spoil(&in_indirect_block, a.addr[DIRECT as usize], |block| {
            layout::body_mut::<Indirect>(block)[20] = b.addr[5];
        });
        // Here the addresses of both files are unverified, since their inodes share the block.
        let in_inode = copy(&sound);
        spoil(&in_inode, fs.superblock().ilist_block(0, 0).get(), |block| {
            layout::body_mut::<Inodes>(block)[a.ino.0 as usize - 1].addr[DIRECT as usize - 1] =
                b.addr[5];
            layout::body_mut::<Inodes>(block)[a.ino.0 as usize - 1].uid = 7;
        });
        // This is what a fault leaves that came before the checksum was taken.
        let sealed = copy(&in_indirect_block);
        forge(&sealed, a.addr[DIRECT as usize], |_| ());
        for (damaged, is_first) in [(in_indirect_block, true), (in_inode, false), (sealed, false)] {
            let repaired = repair(&damaged).0;
            let read = |ino| content(&read_only(&repaired).unwrap(), ino).ok();
            let whole = content(&fs, b.ino).unwrap();
            assert!(read(a.ino).is_none_or(|bytes| !bytes.contains(&b'b')));
            assert!(read(b.ino).is_none_or(|bytes| bytes == whole));
            // Without checksums, nothing tells two equal claims apart.
            let keeps_all = content(&unverified(&repaired), b.ino).unwrap() == whole;
            assert!(keeps_all || (checksums == Checksums::Off && !is_first));
        }
    }
}

#[test]
fn a_finding_deep_in_a_tree_shows_the_end_of_its_path() {
    let sound = image(2 * MIB, |fs| {
        let mut dir = Ino::ROOT;
        for _ in 0..43 {
            make(fs, dir, "beside", FileType::File);
            dir = make(fs, dir, &"d".repeat(255), FileType::Directory);
        }
        make_file(fs, dir, "last", &pattern(1, 50 * BLOCK));
    });
    let last = format!("{}last", format!("{}/", "d".repeat(255)).repeat(43));
    let file = read_only(&sound).unwrap().namei(last.as_bytes(), LastLink::Keep).unwrap();
    let (_, report) = repair(&wipe(&sound, [file.addr[DIRECT as usize]]));
    let shown = &last[last.len() - 4096 - "/last".len()..];
    let loss = Finding::Loss(format!("part of the content of ...{shown}"));
    assert!(report.findings.contains(&loss), "{:?}", report.findings);
}
