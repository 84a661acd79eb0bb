/* The least that a hop in user space can do: each client gets a connection of its own to one server, and what arrives
 * is passed on unread. Writes block, which suits only a load that keeps few requests outstanding.
 *
 *   bare epoll|uring|sctp PORT FIRST_SERVER_PORT SERVERS
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <err.h>
#include <liburing.h>
#include <netinet/sctp.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <unistd.h>

enum { SOCKETS = 4096, BUFFER = 65536, SLOT = 1024, SLOTS = BUFFER / SLOT };

static int protocol, first_server, servers, other[SOCKETS];
static char buffers[SOCKETS][BUFFER];

static int must(int result, const char *what) {
    if (result < 0) err(1, "%s", what);
    return result;
}

static int open_socket(int port, int (*attach)(int, __CONST_SOCKADDR_ARG, socklen_t)) {
    struct sockaddr_in address = {AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {0}};
    int on = 1, opened = must(socket(AF_INET, SOCK_STREAM, protocol), "socket");
    must(setsockopt(opened, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on), "SO_REUSEADDR");
    must(setsockopt(opened, protocol, protocol == IPPROTO_TCP ? TCP_NODELAY : SCTP_NODELAY, &on, sizeof on), "NODELAY");
    must(attach(opened, (struct sockaddr *)&address, sizeof address), "bind or connect");
    return opened;
}

/* Returns the server's socket. */
static int pair(int client) {
    static int turn;
    int server = open_socket(first_server + turn++ % servers, connect);
    if (client >= SOCKETS || server >= SOCKETS) errx(1, "too many connections");
    other[server] = client;
    return other[client] = server;
}

static int pass_bytes(int from) {
    int count = recv(from, buffers[0], BUFFER, MSG_DONTWAIT);
    return count > 0 && send(other[from], buffers[0], count, MSG_NOSIGNAL) == count;
}

/* One call reads them all, and two send them in as few packets as will do. */
static int pass_messages(int from) {
    struct iovec slots[SLOTS];
    struct mmsghdr messages[SLOTS];
    for (int at = 0; at < SLOTS; at++) {
        slots[at] = (struct iovec){buffers[0] + at * SLOT, SLOT};
        messages[at] = (struct mmsghdr){{.msg_iov = &slots[at], .msg_iovlen = 1}, 0};
    }
    int count = recvmmsg(from, messages, SLOTS, MSG_DONTWAIT, NULL);
    if (count <= 0 || messages[0].msg_len == 0) return 0;
    for (int at = 0; at < count; at++) slots[at].iov_len = messages[at].msg_len;
    if (count > 1) sendmmsg(other[from], messages, count - 1, MSG_MORE | MSG_NOSIGNAL);
    return sendmsg(other[from], &messages[count - 1].msg_hdr, MSG_NOSIGNAL) > 0;
}

static void watch(int poller, int socket) {
    must(epoll_ctl(poller, EPOLL_CTL_ADD, socket, &(struct epoll_event){EPOLLIN, {.fd = socket}}), "epoll_ctl");
}

static void run_epoll(int listener, int (*pass)(int)) {
    int poller = must(epoll_create1(0), "epoll_create1");
    watch(poller, listener);
    for (struct epoll_event events[256];;) {
        for (int at = 0, count = epoll_wait(poller, events, 256, -1); at < count; at++) {
            int socket = events[at].data.fd;
            if (socket == listener) {
                int client = must(accept(listener, NULL, NULL), "accept");
                watch(poller, pair(client));
                watch(poller, client);
            } else if (!pass(socket)) {
                epoll_ctl(poller, EPOLL_CTL_DEL, socket, NULL);
            }
        }
    }
}

static void queue_read(struct io_uring *ring, int listener, int socket) {
    struct io_uring_sqe *read = io_uring_get_sqe(ring);
    if (socket == listener) {
        io_uring_prep_accept(read, listener, NULL, NULL, 0);
    } else {
        io_uring_prep_recv(read, socket, buffers[socket], BUFFER, 0);
        read->ioprio |= IORING_RECVSEND_POLL_FIRST;
    }
    io_uring_sqe_set_data64(read, socket);
}

/* One system call makes all of a turn's writes, waits, and makes the next turn's reads. */
static void run_uring(int listener) {
    struct io_uring ring;
    int failure = io_uring_queue_init(2 * SOCKETS, &ring, IORING_SETUP_SINGLE_ISSUER | IORING_SETUP_DEFER_TASKRUN);
    if (failure) errx(1, "io_uring: %s", strerror(-failure));
    for (queue_read(&ring, listener, listener);;) {
        io_uring_submit_and_wait(&ring, 1);
        struct io_uring_cqe *done;
        unsigned head, count = 0;
        io_uring_for_each_cqe(&ring, head, done) {
            int socket = done->user_data;
            count++;
            if (done->res <= 0) continue;
            if (socket == listener) {
                queue_read(&ring, listener, pair(done->res));
                queue_read(&ring, listener, done->res);
            } else {
                struct io_uring_sqe *write = io_uring_get_sqe(&ring);
                io_uring_prep_send(write, other[socket], buffers[socket], done->res, MSG_NOSIGNAL | MSG_WAITALL);
                write->flags |= IOSQE_IO_LINK | IOSQE_CQE_SKIP_SUCCESS;
            }
            queue_read(&ring, listener, socket);
        }
        io_uring_cq_advance(&ring, count);
    }
}

int main(int count, char **words) {
    if (count != 5) errx(2, "usage: bare epoll|uring|sctp PORT FIRST_SERVER_PORT SERVERS");
    protocol = strcmp(words[1], "sctp") ? IPPROTO_TCP : IPPROTO_SCTP;
    first_server = atoi(words[3]);
    servers = atoi(words[4]);
    int listener = open_socket(atoi(words[2]), bind);
    must(listen(listener, SOCKETS), "listen");
    if (!strcmp(words[1], "uring")) run_uring(listener);
    run_epoll(listener, protocol == IPPROTO_TCP ? pass_bytes : pass_messages);
}
