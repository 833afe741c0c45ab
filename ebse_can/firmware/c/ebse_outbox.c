/* Our frames on their way out. A frame gets its number as it goes to the controller, and is sent
 * again until it has been on the wire. Housekeeping frames are made only when their turn has come.
 */

#include "ebse_internal.h"

enum { QUOTA_SLOTS = EBSE_QUOTA_HEARTBEATS + EBSE_QUOTA_EXTRAS, SECOND_US = 1000000 };
enum { MOST_WAITING = EBSE_LOGGED_FRAMES / 2, LOSSY_TICKS = 6 * EBSE_TIMEOUT_TICKS };

#define ENTRY(outbox, seq) (&(outbox)->log[(unsigned)(seq) % EBSE_LOGGED_FRAMES])

void ebse_outbox_forget(ebse_node *node) {
    ebse_outbox *outbox = &node->outbox;
    memset(outbox->log, 0, sizeof outbox->log);
    outbox->waiting = outbox->unechoed = outbox->allowance = 0;
    outbox->has_due = false;
}

/* A data frame of ours counts at once, and is taken out again if it never leaves. */
static void give_up(ebse_node *node, ebse_outgoing *entry) {
    if (entry->is_unechoed) {
        node->outbox.unechoed--;
        if (entry->message < EBSE_DATA_MESSAGES) {
            ebse_history_take_out(node, entry->tick, entry->message);
        }
    }
    memset(entry, 0, sizeof *entry);
}

void ebse_outbox_push(ebse_node *node, ebse_tick tick, int number, uint8_t *data) {
    ebse_outbox *outbox = &node->outbox;
    if (outbox->waiting >= MOST_WAITING) {
        return;
    }
    ebse_outgoing *entry = ENTRY(outbox, outbox->seq + outbox->waiting);
    give_up(node, entry);
    ebse_put_bits(data, 8, EBSE_TICK_BITS, (uint32_t)tick);
    memcpy(entry->data, data, sizeof entry->data);
    entry->tick = tick;
    entry->message = (uint16_t)number;
    entry->is_unechoed = true;
    outbox->unechoed++;
    outbox->waiting_us = outbox->waiting++ ? outbox->waiting_us : node->now_us;
    if (number < EBSE_DATA_MESSAGES) {
        ebse_history_put(node, tick, number, data);
    }
}

/* Whether a frame of this kind, or an earlier kind, has yet to reach the wire. */
bool ebse_outbox_in_flight(const ebse_node *node, int last_kind) {
    for (int i = 0; node->outbox.unechoed && i < EBSE_LOGGED_FRAMES; i++) {
        const ebse_outgoing *entry = &node->outbox.log[i];
        if (entry->is_unechoed && entry->message < EBSE_DATA_MESSAGES &&
            ebse_messages[entry->message].kind <= last_kind) {
            return true;
        }
    }
    return false;
}

/* The first slots are those of the regular heartbeats. A plain bus has no quotas. */
int ebse_outbox_room(const ebse_node *node, bool regular) {
    int room = EBSE_OVERBOOKED ? 0 : EBSE_ALLOWANCE + 2;
    for (int i = 0; i < QUOTA_SLOTS; i++) {
        room += (i < EBSE_QUOTA_HEARTBEATS) == regular && node->outbox.free_us[i] <= node->now_us;
    }
    return room;
}

/* A slot is taken when its frame is handed over, and for a second from when that has left. */
static void take_slot(ebse_node *node, bool regular) {
    for (int i = 0; i < QUOTA_SLOTS; i++) {
        if ((i < EBSE_QUOTA_HEARTBEATS) == regular && node->outbox.free_us[i] <= node->now_us) {
            node->outbox.free_us[i] = node->now_us + SECOND_US;
            node->outbox.last_slot = i;
            return;
        }
    }
}

/* While all is well, one extra is kept for telling otherwise. */
static bool has_spare(const ebse_node *node) {
    return node->outbox.allowance > node->heartbeat.is_queued &&
           ebse_outbox_room(node, false) >
               (node->heartbeat.told_health & FAULT_FLAGS ? 0 : 1) +
                   (node->heartbeat.is_queued && !node->heartbeat.is_regular);
}

void ebse_outbox_on_request(ebse_node *node, const uint8_t *data) {
    const uint32_t wanted = ebse_get_bits(data, 24, 32);
    node->heartbeat.is_requested |= !wanted;
    for (int i = 0; i < 32; i++) {
        const uint8_t seq = (uint8_t)(data[2] + i);
        ebse_outgoing *entry = ENTRY(&node->outbox, seq);
        if ((wanted >> i & 1U) && entry->is_valid && entry->data[0] == seq &&
            node->tick - entry->tick <= EBSE_TIMEOUT_TICKS) {
            entry->is_due = entry->was_asked_for = node->outbox.has_due = true;
        }
    }
}

void ebse_outbox_on_echo(ebse_node *node, int number, const uint8_t *data, int64_t stamp_us) {
    ebse_outbox *outbox = &node->outbox;
    ebse_outgoing *entry = ENTRY(outbox, data[0]);
    outbox->is_mute = false;
    outbox->has_echo = true;
    node->heartbeat.is_unechoed &= number != ebse_number_of(HEARTBEAT, EBSE_RANK);
    outbox->in_controller -= outbox->in_controller > 0;
    outbox->progress_us = node->now_us;
    if (entry->is_valid && entry->is_unechoed && entry->message == number &&
        memcmp(entry->data, data, (size_t)ebse_length_of(number)) == 0) {
        entry->is_unechoed = false;
        outbox->unechoed--;
        /* On a lossy bus that is overbooked, a lost frame would not show for long. */
        entry->is_due = EBSE_OVERBOOKED && node->tick - node->peers.lossy < LOSSY_TICKS;
        entry->was_asked_for = false;
        outbox->has_due |= entry->is_due;
    } else if (EBSE_OVERBOOKED && number >= EBSE_DATA_MESSAGES) {
        if (outbox->last_slot < 0) { /* it was stuck, and its slot has been given to another */
            take_slot(node, ebse_outbox_room(node, false) == 0);
        }
        outbox->free_us[MAX(outbox->last_slot, 0)] = stamp_us + SECOND_US;
        outbox->last_slot = -1;
    }
}

void ebse_outbox_expire(ebse_node *node) {
    ebse_outbox *outbox = &node->outbox;
    if ((outbox->in_controller || outbox->is_held_up) &&
        node->now_us - outbox->progress_us > EBSE_QUEUE_US) {
        /* If a later frame got through, the controller has only dropped one. */
        outbox->is_mute |= !outbox->has_echo;
        outbox->has_echo = false;
        outbox->in_controller = 0;
        outbox->progress_us = node->now_us;
    }
    if (outbox->waiting && node->now_us - outbox->waiting_us > EBSE_QUEUE_US) {
        while (outbox->waiting) {
            give_up(node, ENTRY(outbox, outbox->seq + --outbox->waiting));
        }
        node->devices.must_tell = true;
    }
}

/* At a close. What the controller has dropped is sent again, until it is too old. */
void ebse_outbox_review(ebse_node *node) {
    ebse_outbox *outbox = &node->outbox;
    outbox->allowance = EBSE_ALLOWANCE;
    for (int i = 0; outbox->unechoed && i < EBSE_LOGGED_FRAMES; i++) {
        ebse_outgoing *entry = &outbox->log[i];
        if (!entry->is_valid || !entry->is_unechoed) {
            continue;
        }
        if (node->tick - entry->tick > EBSE_TIMEOUT_TICKS) {
            give_up(node, entry);
        } else if (!outbox->in_controller) {
            entry->is_due = outbox->has_due = true;
        }
    }
}

typedef struct {
    ebse_node *node;
    ebse_send send;
    void *context;
    bool is_full;
} handover;

static bool hand_over(handover *to, int number, const uint8_t *data) {
    ebse_outbox *outbox = &to->node->outbox;
    ebse_frame frame = {EBSE_FIRST_ID + (uint32_t)number, (uint8_t)ebse_length_of(number), {0}};
    memcpy(frame.data, data, frame.length);
    to->is_full = to->is_full ||
                  outbox->in_controller >= (outbox->is_mute ? 1 : outbox->mailboxes) ||
                  !to->send(to->context, &frame);
    if (!outbox->in_controller && !(to->is_full && outbox->is_held_up)) {
        outbox->progress_us = to->node->now_us;
    }
    outbox->in_controller += !to->is_full;
    outbox->has_echo &= to->is_full;
    return !to->is_full;
}

static void send_waiting(handover *to) {
    ebse_outbox *outbox = &to->node->outbox;
    while (outbox->waiting) {
        ebse_outgoing *entry = ENTRY(outbox, outbox->seq);
        entry->data[0] = outbox->seq;
        if (!hand_over(to, entry->message, entry->data)) {
            return;
        }
        entry->is_valid = true;
        outbox->seq++;
        outbox->waiting--;
        to->node->heartbeat.last_frame = to->node->tick;
    }
}

static void send_again(handover *to) {
    ebse_outbox *outbox = &to->node->outbox;
    for (int i = 0; outbox->has_due && i < EBSE_LOGGED_FRAMES; i++) {
        ebse_outgoing *entry = ENTRY(outbox, outbox->seq + i);
        if (!entry->is_due) {
            continue;
        }
        if (outbox->allowance <= to->node->heartbeat.is_queued) {
            return;
        }
        if (!entry->was_asked_for || has_spare(to->node)) {
            if (!hand_over(to, entry->message, entry->data)) {
                return;
            }
            outbox->allowance--;
            if (entry->was_asked_for) {
                take_slot(to->node, false);
            }
        }
        entry->is_due = entry->was_asked_for = false;
    }
    outbox->has_due = false;
}

static void send_requests(handover *to) {
    ebse_node *node = to->node;
    for (int rank = 0; node->outbox.allowance && rank < EBSE_AGENTS; rank++) {
        ebse_peer *peer = &node->peers.all[rank];
        if (peer->is_to_be_asked && has_spare(node)) {
            uint8_t data[8] = {EBSE_TAG, (uint8_t)rank};
            ebse_sequence_request(peer, data);
            if (!hand_over(to, ebse_number_of(REQUEST, EBSE_RANK), data)) {
                return;
            }
            peer->is_to_be_asked = false;
            node->outbox.allowance--;
            take_slot(node, false);
        }
    }
}

static void send_answer(handover *to) {
    ebse_node *node = to->node;
    while (!EBSE_OVERBOOKED && node->resets.answer >= 0 && !node->resets.needs_offer &&
           !to->is_full && has_spare(node)) {
        uint8_t data[EBSE_FRAME_BYTES] = {0};
        const int number = ebse_reset_next_answer(node, data);
        ebse_outbox_push(node, node->resets.call, number, data);
        ebse_reset_on_answered(node);
        node->outbox.allowance--;
        send_waiting(to);
    }
}

/* While no frame of ours gets through, one heartbeat at a time tests the wire. */
bool ebse_transmit(ebse_node *node, ebse_send send, void *context) {
    handover to = {node, send, context, false};
    if (!node->outbox.is_mute) {
        send_waiting(&to);
        if (node->tick & 1) { /* repairs and rounds take turns at going first */
            send_answer(&to);
        }
        send_again(&to);
        send_requests(&to);
        send_answer(&to);
    }
    if (node->heartbeat.is_queued) {
        uint8_t data[8] = {0};
        ebse_heartbeat_fill(node, data);
        if (hand_over(&to, ebse_number_of(HEARTBEAT, EBSE_RANK), data)) {
            take_slot(node, node->heartbeat.is_regular);
            node->outbox.allowance -= node->outbox.allowance > 0;
            ebse_heartbeat_on_sent(node, data[7]);
        }
    }
    node->outbox.is_held_up = to.is_full;
    return to.is_full && !node->outbox.is_mute && node->is_link_up;
}
