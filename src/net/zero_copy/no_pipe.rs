//! Stands in for the pipe pool on systems without `splice(2)`, where every body is copied.

use std::io;

use tokio::net::TcpStream;

pub(super) const SUPPORTED: bool = false;
pub(super) const CAPACITY: usize = 4096;

pub(super) enum Pipe {}

impl Pipe {
    pub(super) fn take() -> Option<Self> {
        None
    }

    pub(super) fn len(&self) -> usize {
        match *self {}
    }

    pub(super) fn fill(&mut self, _: &TcpStream, _: usize) -> io::Result<()> {
        match *self {}
    }

    pub(super) fn drain(&mut self, _: &TcpStream) -> io::Result<usize> {
        match *self {}
    }
}
