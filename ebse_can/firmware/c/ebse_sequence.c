/* A peer's sequence numbers, and asking for the frames that they show to be missing. */

#include "ebse_internal.h"

enum { CREDIBLE_GAP = 3, HALF = 128, SPAN = 64, REQUEST_SPAN = 32 };

/* What is still missing is lost for good. */
void ebse_sequence_give_up(ebse_node *node, ebse_peer *peer) {
    const ebse_tick until = MIN(peer->missing_until, node->history.newest);
    if (peer->missing && until > node->resets.last_result) {
        ebse_mark_diverged(node, until);
    }
    peer->missing = 0;
    peer->has_doubt = false;
}

/* Move on by this many frames, which have all come or are all missing. */
static void move_on(ebse_node *node, ebse_peer *peer, int count, bool are_missing) {
    if (are_missing) {
        peer->progress = peer->missing ? peer->progress : node->history.newest;
        peer->missing_until = node->history.newest + LEAD_TICKS;
        node->peers.loss = node->history.newest;
    }
    if (count >= SPAN || peer->missing >> (SPAN - count)) {
        peer->missing = 1;
        ebse_sequence_give_up(node, peer);
    } else {
        peer->missing = peer->missing << count | (are_missing ? ((uint64_t)1 << count) - 1 : 0);
    }
    peer->expected = (uint8_t)(peer->expected + count);
}

/* False for a repeat. A frame far out of sequence may be noise, so it is not used either. If the
 * next one bears it out, it is asked for like any other that is missing. */
bool ebse_sequence_accept(ebse_node *node, ebse_peer *peer, uint8_t seq, ebse_tick tick) {
    const int ahead = (uint8_t)(seq - peer->expected);
    const int behind = 255 - ahead;
    if (behind < SPAN && (peer->missing >> behind & 1U)) {
        peer->missing &= ~((uint64_t)1 << behind);
        peer->progress = node->history.newest;
        return true;
    }
    if (ahead >= HALF && tick <= peer->newest) {
        return false;
    }
    const bool bears_out = peer->has_doubt && (uint8_t)(seq - peer->doubted - 1) < CREDIBLE_GAP;
    peer->has_doubt = ahead > CREDIBLE_GAP && !bears_out;
    peer->doubted = seq;
    if (peer->has_doubt) {
        return false;
    }
    if (ahead) {
        move_on(node, peer, ahead, true);
    }
    move_on(node, peer, 1, false);
    peer->newest = MAX(peer->newest, tick);
    return true;
}

/* A heartbeat has the number of its sender's next frame. One that was overtaken is behind. */
void ebse_sequence_on_heartbeat(ebse_node *node, ebse_peer *peer, uint8_t seq, ebse_tick tick) {
    const int ahead = (uint8_t)(seq - peer->expected);
    if (ahead && (ahead < HALF || tick > peer->newest)) {
        move_on(node, peer, ahead, true);
    }
    peer->has_doubt = false;
    peer->newest = MAX(peer->newest, tick);
}

void ebse_sequence_review(ebse_node *node, ebse_peer *peer) {
    const ebse_tick usable_from = node->phase == JOINING ? node->resets.usable_from : NEVER;
    const bool is_needed =
        EBSE_REPAIRS && peer->missing_until > MAX(node->resets.last_result, usable_from);
    if (peer->missing && (!is_needed || node->tick - peer->progress >= EBSE_PATIENCE_TICKS)) {
        ebse_sequence_give_up(node, peer);
        return;
    }
    node->peers.has_gaps = true;
    if (node->tick - peer->asked >= EBSE_RETRY_TICKS) {
        peer->asked = node->tick;
        peer->is_to_be_asked = true;
    }
}

/* With nothing missing, it asks for a heartbeat. */
void ebse_sequence_request(const ebse_peer *peer, uint8_t *data) {
    int oldest = SPAN - 1;
    while (oldest >= 0 && !(peer->missing >> oldest & 1U)) {
        oldest--;
    }
    data[2] = oldest < 0 ? 0 : (uint8_t)(peer->expected - 1 - oldest);
    for (int i = 0; i <= oldest && i < REQUEST_SPAN; i++) {
        ebse_put_bits(data, 24 + i, 1, (uint32_t)(peer->missing >> (oldest - i)));
    }
}
