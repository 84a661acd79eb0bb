/* Preloaded into freeDiameter, which clears TCP_NODELAY and has no setting for it. */
#define _GNU_SOURCE
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/syscall.h>
#include <unistd.h>

int setsockopt(int socket, int level, int option, const void *value, socklen_t length) {
    static const int on = 1;
    if (level == IPPROTO_TCP && option == TCP_NODELAY) {
        value = &on;
        length = sizeof on;
    }
    return syscall(SYS_setsockopt, socket, level, option, value, length);
}
