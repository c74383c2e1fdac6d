//! What hyper reads and writes: a socket, with or without TLS.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ServerConfig};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use super::read_ahead::ReadAhead;
use super::socket::{Socket, Wire};

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

pub(crate) struct Stream {
    wire: Wire,
    tls: Option<Box<TlsStream<Wire>>>,
    unread: Bytes,
    /// While what has come so far may be the start of [`HTTP2_PREFACE`], how much that is.
    preface: Option<usize>,
}

impl Stream {
    /// Also serves to start over on a socket whose last hyper connection has been dropped.
    pub(crate) fn plain(socket: &Rc<Socket>) -> Self {
        socket.hooks.give_reads();
        Self { wire: Wire { socket: socket.clone(), ahead: None }, tls: None, unread: Bytes::new(), preface: None }
    }

    pub(crate) async fn accept_tls(socket: &Rc<Socket>, config: Arc<ServerConfig>) -> io::Result<Self> {
        let tls = TlsAcceptor::from(config)
            .accept(Wire { socket: socket.clone(), ahead: Some(ReadAhead::default()) })
            .await?;
        Ok(Self::encrypted(socket, tls.into()))
    }

    pub(crate) async fn connect_tls(
        socket: &Rc<Socket>,
        config: Arc<ClientConfig>,
        name: ServerName<'static>,
    ) -> io::Result<Self> {
        let tls = TlsConnector::from(config)
            .connect(name, Wire { socket: socket.clone(), ahead: Some(ReadAhead::default()) })
            .await?;
        Ok(Self::encrypted(socket, tls.into()))
    }

    fn encrypted(socket: &Rc<Socket>, tls: TlsStream<Wire>) -> Self {
        socket.encrypted.set(true);
        Self { tls: Some(Box::new(tls)), ..Self::plain(socket) }
    }

    pub(crate) fn negotiated_http2(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.get_ref().1.alpn_protocol() == Some(b"h2"))
    }

    /// For a reader that asks for little at a time. Rules out splicing from this stream.
    pub(crate) fn read_ahead(&mut self) {
        self.wire.ahead = Some(ReadAhead::default());
    }

    /// Makes `bytes`, which were read too early, the next to be read.
    pub(crate) fn unread(&mut self, bytes: Bytes) {
        self.unread = bytes;
    }

    /// hyper tells HTTP/2 from a bad HTTP/1 request only if its first read has the whole preface.
    pub(crate) fn keeping_preface_whole(self) -> Self {
        Self { preface: Some(0), ..self }
    }

    fn poll_first_read(&mut self, held: usize, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let start = buf.filled().len();
        buf.put_slice(&HTTP2_PREFACE[..held.min(buf.remaining())]);
        loop {
            let before = buf.filled().len();
            if Pin::new(&mut self.wire).poll_read(cx, buf)?.is_pending() {
                self.preface = Some(before - start);
                buf.set_filled(start);
                return Poll::Pending;
            }
            let read = &buf.filled()[start..];
            if buf.filled().len() == before || read.len() >= HTTP2_PREFACE.len() || !HTTP2_PREFACE.starts_with(read) {
                self.preface = None;
                return Poll::Ready(Ok(()));
            }
        }
    }

    fn writer(&mut self) -> Pin<&mut (dyn AsyncWrite + Unpin)> {
        Pin::new(match &mut self.tls {
            Some(tls) => tls,
            None => &mut self.wire,
        })
    }
}

impl AsyncRead for Stream {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if this.wire.socket.hooks.withholds_read() {
            return Poll::Pending;
        }
        let before = buf.filled().len();
        if !this.unread.is_empty() {
            buf.put_slice(&this.unread.split_to(this.unread.len().min(buf.remaining())));
        } else if let Some(held) = this.preface {
            ready!(this.poll_first_read(held, cx, buf))?;
        } else if let Some(tls) = &mut this.tls {
            ready!(Pin::new(tls).poll_read(cx, buf))?;
        } else {
            ready!(Pin::new(&mut this.wire).poll_read(cx, buf))?;
        }
        this.wire.socket.received.update(|received| received + (buf.filled().len() - before) as u64);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.get_mut().writer().poll_write(cx, buf)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.get_mut().writer().poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper flushes the stream only once its own buffer is empty.
    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        match &mut this.tls {
            Some(tls) => ready!(Pin::new(tls).poll_flush(cx))?,
            None => ready!(Pin::new(&mut this.wire).poll_flush(cx))?,
        }
        this.wire.socket.hooks.flushed();
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.get_mut().writer().poll_shutdown(cx)
    }
}
