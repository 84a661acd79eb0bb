//! Peers that do only what a test tells them to.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr};
use std::sync::mpsc;

use socket2::{Domain, Protocol, Socket, Type};

use super::*;

/// A port that stays ours. It refuses connections until something listens, which may be another process.
pub struct Port {
    socket: Socket,
    pub address: SocketAddr,
}

impl Port {
    pub fn reserve() -> Port {
        Port::reserve_on("127.0.0.1:0", Protocol::TCP)
    }

    pub fn reserve_on(address: &str, protocol: Protocol) -> Port {
        let address: SocketAddr = address.parse().unwrap();
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, Some(protocol)).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.bind(&address.into()).unwrap();
        Port { address: socket.local_addr().unwrap().as_socket().unwrap(), socket }
    }

    pub fn listening() -> Port {
        let port = Port::reserve();
        port.listen();
        port
    }

    pub fn listen(&self) {
        self.socket.listen(16).unwrap();
    }

    /// The next connection, with nothing read.
    #[track_caller]
    pub fn accept(&self, name: &str) -> Peer {
        Peer::on(self.socket.accept().expect("a connection").0, name)
    }

    /// The next connection, once its CER is answered and the relay has taken that in.
    #[track_caller]
    pub fn open(&self, name: &str) -> Peer {
        self.open_with(name, |cea| cea.describe(&[CX, SH, S6A]))
    }

    #[track_caller]
    pub fn open_with(&self, name: &str, describe: impl FnOnce(Message) -> Message) -> Peer {
        let mut peer = self.accept(name);
        let cer = peer.receive();
        peer.send(&describe(cer.answer(name, 2001)));
        // A server that is back has three watchdogs to answer.
        (0..4).for_each(|_| peer.assert_quiet());
        peer
    }
}

impl std::fmt::Display for Port {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "tcp://{}", self.address)
    }
}

/// One end of a connection. It answers watchdogs while it waits for something else, and at no other time.
pub struct Peer {
    pub name: String,
    pub socket: Socket,
}

impl Peer {
    pub fn on(socket: Socket, name: &str) -> Peer {
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        // SCTP has no such option.
        socket.set_tcp_nodelay(true).ok();
        Peer { name: name.into(), socket }
    }

    /// With nothing sent.
    #[track_caller]
    pub fn dial(address: SocketAddr, name: &str) -> Peer {
        Peer::on(std::net::TcpStream::connect(address).unwrap().into(), name)
    }

    /// Sends a CER, and gives the CEA.
    #[track_caller]
    pub fn greet(&mut self) -> Message {
        self.ask(&Message::cer(&self.name, &[CX, SH]))
    }

    #[track_caller]
    pub fn send(&mut self, message: &Message) {
        self.write(&message.encode());
    }

    #[track_caller]
    pub fn write(&mut self, bytes: &[u8]) {
        self.socket.write_all(bytes).unwrap();
    }

    /// Any message, or `None` once the connection has ended.
    #[track_caller]
    pub fn read(&mut self) -> Option<Message> {
        match read_message(&mut self.socket) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => panic!("{} waited in vain", self.name),
            outcome => outcome.ok(),
        }
    }

    /// Any message but a DWR.
    #[track_caller]
    pub fn receive_or_end(&mut self) -> Option<Message> {
        loop {
            let message = self.read()?;
            if (message.command, message.is_request()) != (DWR, true) {
                return Some(message);
            }
            self.socket.write_all(&message.answer(&self.name, 2001).encode()).ok()?;
        }
    }

    #[track_caller]
    pub fn receive(&mut self) -> Message {
        self.receive_or_end().expect("a message before the connection's end")
    }

    /// The next message must be the answer.
    #[track_caller]
    pub fn ask(&mut self, request: &Message) -> Message {
        self.send(request);
        self.answer_to(request)
    }

    #[track_caller]
    pub fn answer_to(&mut self, request: &Message) -> Message {
        let answer = self.receive();
        let ids = |message: &Message| (message.command, message.application, message.hop_by_hop, message.end_to_end);
        assert!(!answer.is_request() && ids(&answer) == ids(request), "{answer:?} does not answer {request:?}");
        answer
    }

    #[track_caller]
    pub fn reply(&mut self, request: &Message, code: u32) {
        self.send(&request.answer(&self.name, code));
    }

    /// Answers the next request with 2001, and gives it.
    #[track_caller]
    pub fn serve_one(&mut self) -> Message {
        let request = self.receive();
        self.reply(&request, 2001);
        request
    }

    /// The relay has read all that we sent, and has sent nothing that we have not read.
    #[track_caller]
    pub fn assert_quiet(&mut self) {
        assert_eq!(self.ask(&Message::base(DWR, &self.name)).result(), 2001);
    }

    #[track_caller]
    pub fn assert_closed(&mut self) {
        assert_eq!(self.read(), None);
    }

    /// Answers every request with 2001, in the background.
    pub fn serve(self) -> Serving {
        let name = self.name.clone();
        self.serve_with(move |request| Some(request.answer(&name, 2001)))
    }

    pub fn serve_with(mut self, mut answer: impl FnMut(&Message) -> Option<Message> + Send + 'static) -> Serving {
        let (socket, (seen, requests)) = (self.socket.try_clone().unwrap(), mpsc::channel());
        socket.set_read_timeout(None).unwrap();
        std::thread::spawn(move || {
            while let Some(request) = self.receive_or_end() {
                let answer = answer(&request);
                seen.send(request).ok();
                answer.map(|answer| self.socket.write_all(&answer.encode()));
            }
        });
        Serving { socket, requests }
    }
}

pub fn read_message(stream: &mut impl Read) -> std::io::Result<Message> {
    let mut bytes = vec![0; 4];
    stream.read_exact(&mut bytes)?;
    bytes.resize(word(&bytes, 0) as usize & 0xff_ffff, 0);
    stream.read_exact(&mut bytes[4..])?;
    Ok(Message::decode(&bytes))
}

/// Dropping it closes the connection.
pub struct Serving {
    socket: Socket,
    requests: mpsc::Receiver<Message>,
}

impl Serving {
    /// The requests since the last call. One that was answered is among them.
    pub fn seen(&self) -> Vec<Message> {
        self.requests.try_iter().collect()
    }

    #[track_caller]
    pub fn next_seen(&self) -> Message {
        self.requests.recv_timeout(PATIENCE).expect("a request")
    }
}

impl Drop for Serving {
    fn drop(&mut self) {
        self.socket.shutdown(Shutdown::Both).ok();
    }
}
