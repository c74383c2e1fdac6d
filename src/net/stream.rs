//! A socket as something to read and write, with or without TLS.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};

use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ServerConfig};
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use super::Socket;
use super::read_ahead::ReadAhead;

pub(crate) struct Stream {
    socket: Rc<Socket>,
    read_ahead: Option<ReadAhead>,
    /// Runs over a plain stream on the same socket.
    tls: Option<Box<TlsStream<Stream>>>,
}

impl Stream {
    pub(crate) fn plain(socket: Rc<Socket>) -> Self {
        Self { socket, read_ahead: None, tls: None }
    }

    pub(crate) async fn accept_tls(socket: Rc<Socket>, config: Arc<ServerConfig>) -> io::Result<Self> {
        let tls = TlsAcceptor::from(config).accept(Self::plain(socket).with_read_ahead()).await?;
        Ok(Self::encrypted(tls.into()))
    }

    pub(crate) async fn connect_tls(
        socket: Rc<Socket>,
        config: Arc<ClientConfig>,
        name: ServerName<'static>,
    ) -> io::Result<Self> {
        let tls = TlsConnector::from(config).connect(name, Self::plain(socket).with_read_ahead()).await?;
        Ok(Self::encrypted(tls.into()))
    }

    fn encrypted(tls: TlsStream<Stream>) -> Self {
        let socket = tls.get_ref().0.socket.clone();
        socket.encrypted.set(true);
        Self { socket, read_ahead: None, tls: Some(Box::new(tls)) }
    }

    /// For a reader that asks for little at a time. Rules out splicing from this stream.
    pub(crate) fn with_read_ahead(self) -> Self {
        Self { read_ahead: Some(ReadAhead::default()), ..self }
    }

    pub(crate) fn socket(&self) -> &Socket {
        &self.socket
    }

    /// Pending only if a read would certainly be pending, so the caller need not allocate a buffer for it.
    pub(crate) fn poll_may_read(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.tls.is_some() || self.read_ahead.is_some() {
            Poll::Ready(Ok(()))
        } else {
            self.socket.tcp.poll_read_ready(cx)
        }
    }

    /// True only if a read would wait. It asks nothing of the kernel, and arranges no wake-up.
    pub(crate) fn is_silent(&self) -> bool {
        self.tls.is_none()
            && self.read_ahead.is_none()
            && self.socket.tcp.try_io(Interest::READABLE, || Ok(())).is_err()
    }

    pub(crate) fn negotiated_http2(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.get_ref().1.alpn_protocol() == Some(b"h2"))
    }
}

impl AsyncRead for Stream {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        match self.get_mut() {
            Self { tls: Some(tls), .. } => Pin::new(tls).poll_read(cx, buf),
            Self { read_ahead: Some(read_ahead), socket, .. } => read_ahead.poll_read(socket, cx, buf),
            Self { socket, .. } => socket.poll_read(cx, buf),
        }
    }
}

impl AsyncWrite for Stream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match &mut self.tls {
            Some(tls) => Pin::new(tls).poll_write_vectored(cx, bufs),
            None => self.socket.poll_write(cx, bufs),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match &mut self.tls {
            Some(tls) => Pin::new(tls).poll_flush(cx),
            None => self.socket.poll_flush(cx),
        }
    }

    /// Ends TLS and our sending side. The socket stays open: its owner lingers on it.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if let Some(tls) = &mut self.tls {
            return Pin::new(tls).poll_shutdown(cx);
        }
        self.socket.poll_shutdown(cx)
    }
}
