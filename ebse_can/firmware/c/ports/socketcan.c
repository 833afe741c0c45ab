/* The node as a Linux program, to try it beside real daemons: `node vcan0`. */

#define _GNU_SOURCE
#include <linux/can/raw.h>
#include <net/if.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#include "board.h"

#define ID_FORMAT (EBSE_EXTENDED_IDS ? CAN_EFF_FLAG : 0U)

static volatile sig_atomic_t is_stopping;

static void on_signal(int number) {
    is_stopping = number;
}

static uint32_t micros(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC_RAW, &now);
    return (uint32_t)now.tv_sec * 1000000U + (uint32_t)(now.tv_nsec / 1000);
}

static bool send_frame(void *can, const ebse_frame *frame) {
    struct canfd_frame raw = {.can_id = frame->id | ID_FORMAT, .len = frame->length};
    raw.flags = EBSE_DATA_BITRATE ? CANFD_BRS : 0;
    memcpy(raw.data, frame->data, frame->length);
    return write(*(int *)can, &raw, EBSE_FD ? CANFD_MTU : CAN_MTU) > 0;
}

/* Wait until a frame comes, or for so long. The kernel marks the echo of one of ours. */
static void take_frames(ebse_node *node, int can, int32_t wait_us) {
    const struct timespec wait = {0, wait_us > 0 ? wait_us * 1000L : 0};
    struct canfd_frame raw;
    struct iovec buffer = {&raw, sizeof raw};
    struct msghdr message = {.msg_iov = &buffer, .msg_iovlen = 1};
    ppoll(&(struct pollfd){can, POLLIN, 0}, 1, &wait, NULL);
    while (recvmsg(can, &message, 0) > 0) {
        ebse_frame frame = {raw.can_id & CAN_EFF_MASK, raw.len, {0}};
        if ((raw.can_id & ~CAN_EFF_MASK) == ID_FORMAT && raw.len <= sizeof frame.data) {
            memcpy(frame.data, raw.data, raw.len);
            (message.msg_flags & MSG_CONFIRM ? ebse_sent : ebse_receive)(node, &frame, micros());
        }
    }
}

int main(int count, char **arguments) {
    static ebse_node node;
    ebse_real inputs[EBSE_SOME(EBSE_OWN_INPUTS)];
    const char *link = count > 1 ? arguments[1] : "can0";
    const struct sockaddr_can address = {AF_CAN, (int)if_nametoindex(link), {{0, 0}}};
    const int on = 1;
    int can = address.can_ifindex ? socket(AF_CAN, SOCK_RAW | SOCK_NONBLOCK, CAN_RAW) : -1;
    if (can < 0 || setsockopt(can, SOL_CAN_RAW, CAN_RAW_RECV_OWN_MSGS, &on, sizeof on) ||
        setsockopt(can, SOL_CAN_RAW, CAN_RAW_FD_FRAMES, &on, sizeof on) ||
        bind(can, (const struct sockaddr *)&address, sizeof address)) {
        perror(link);
        return 1;
    }
    (void)signal(SIGINT, on_signal);
    (void)signal(SIGTERM, on_signal);
    ebse_start(&node, micros(), (uint16_t)(micros() ^ (uint32_t)getpid()), 8);
    while (!is_stopping) {
        board_serve(&node, ebse_poll(&node, micros()));
        ebse_transmit(&node, send_frame, &can);
        take_frames(&node, can, (int32_t)(ebse_deadline(&node) - micros()));
    }
    ebse_leave(&node, inputs);
    board_write(inputs, &node);
    for (int tries = 0; ebse_transmit(&node, send_frame, &can) && tries < 100; tries++) {
        take_frames(&node, can, 1000);
    }
    return 0;
}
