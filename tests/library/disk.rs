//! A device of the user's own, which can fail, panic, and lose its power.

use std::io::{self, IoSlice, IoSliceMut};
use std::sync::{Arc, Mutex};

use sixfs::device::BlockDevice;

#[derive(Clone, Copy, PartialEq)]
pub enum Health {
    Sound,
    /// Every request fails.
    Dead,
    /// Every flush fails.
    Forgetful,
    /// Every write panics.
    Buggy,
}

pub struct Disk {
    bytes: Mutex<Vec<u8>>,
    /// The content as of the last flush.
    durable: Mutex<Vec<u8>>,
    health: Mutex<Health>,
}

impl Disk {
    pub fn with(bytes: Vec<u8>) -> Arc<Self> {
        let durable = Mutex::new(bytes.clone());
        Arc::new(Self { bytes: Mutex::new(bytes), durable, health: Mutex::new(Health::Sound) })
    }

    pub fn blank() -> Arc<Self> {
        Self::with(vec![0; 2 << 20])
    }

    pub fn set_health(&self, health: Health) {
        *self.health.lock().unwrap() = health;
    }

    /// What a power cut would leave now.
    pub fn durable(&self) -> Vec<u8> {
        self.durable.lock().unwrap().clone()
    }

    pub fn content(&self) -> Vec<u8> {
        self.bytes.lock().unwrap().clone()
    }

    fn check(&self) -> io::Result<Health> {
        match *self.health.lock().unwrap() {
            Health::Dead => Err(io::Error::from_raw_os_error(libc::EIO)),
            health => Ok(health),
        }
    }
}

impl BlockDevice for Disk {
    fn size(&self) -> u64 {
        self.bytes.lock().unwrap().len() as u64
    }

    fn read_at(&self, offset: u64, parts: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        self.check()?;
        io::Read::read_vectored(&mut &self.bytes.lock().unwrap()[offset as usize..], parts)?;
        Ok(())
    }

    fn write_at(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        assert!(self.check()? != Health::Buggy, "the test has asked for this panic");
        io::Write::write_vectored(&mut &mut self.bytes.lock().unwrap()[offset as usize..], parts)?;
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        if self.check()? == Health::Forgetful {
            return Err(io::ErrorKind::NotFound.into());
        }
        *self.durable.lock().unwrap() = self.content();
        Ok(())
    }
}
