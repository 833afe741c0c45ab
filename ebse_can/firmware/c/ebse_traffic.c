/* An overbooked bus: noticing a backlog, and sending only once in it. */

#include "ebse_internal.h"

/* If a frame ended less than this long ago, another is probably on the wire. */
#define BUSY_AT_CLOSE_US (EBSE_FRAME_US * 16 / 10)
#define BUSY_AT_SAMPLE_US (EBSE_FRAME_US * 25 / 10)
#define PERHAPS_BUSY_AT_SAMPLE_US (EBSE_FRAME_US * 35 / 10)

/* A late frame ended during this tick. */
void ebse_traffic_on_late(ebse_node *node, ebse_tick tick, bool is_input) {
    ebse_traffic *traffic = &node->traffic;
    traffic->suspected = MAX(traffic->suspected, tick);
    if (!is_input) {
        traffic->backlog = MAX(traffic->backlog, tick);
    }
}

bool ebse_traffic_may_send(ebse_node *node) {
    ebse_traffic *traffic = &node->traffic;
    const ebse_tick tick = node->tick;
    const int64_t idle_us = node->now_us - traffic->frame_us;
    const bool in_flight = ebse_outbox_in_flight(node, CORRECTION);
    if (idle_us < PERHAPS_BUSY_AT_SAMPLE_US && traffic->suspected >= tick - 1) {
        traffic->suspected = tick;
    }
    if (in_flight || (idle_us < BUSY_AT_SAMPLE_US && traffic->backlog >= tick - 1)) {
        ebse_traffic_on_late(node, tick, false);
        return !in_flight && traffic->sent < traffic->round;
    }
    traffic->round = tick;
    return true;
}

/* At a close: whether someone's share may be over its budget. */
void ebse_traffic_review(ebse_node *node) {
    ebse_traffic *traffic = &node->traffic;
    const ebse_tick tick = node->tick;
    if (ebse_outbox_in_flight(node, CORRECTION)) {
        ebse_traffic_on_late(node, tick, false);
    } else if (node->now_us - traffic->correction_us < BUSY_AT_CLOSE_US) {
        traffic->suspected = tick;
    }
    traffic->is_congested = node->is_breached || traffic->suspected >= tick - 1;
    for (int rank = 0; rank < EBSE_AGENTS; rank++) {
        const ebse_peer *peer = &node->peers.all[rank];
        traffic->is_congested |=
            peer->is_owing && IS_RUNNING(peer) && tick - peer->correction < EBSE_TIMEOUT_TICKS;
    }
}
