/* The recent ticks. A late frame goes into its own tick, and a replay computes forward from there.
 * No call takes more than EBSE_MOST_STEPS steps, and meanwhile the current tick goes on as it is.
 */

#include "ebse_internal.h"

#define UNCHANGED (-NEVER)

static ebse_tick first_of_four(ebse_tick tick) {
    return tick - (ebse_tick)((uint32_t)tick % CHECKPOINT_TICKS);
}

/* The state from which this tick is predicted. It must be the first of four. */
static ebse_state *checkpoint_before(ebse_history *history, ebse_tick tick) {
    return &history->checkpoints[ebse_modulo(tick / CHECKPOINT_TICKS, EBSE_CHECKPOINTS)];
}

static void clear(ebse_record *record) {
    memset(record, 0, sizeof *record);
    record->first = NO_FRAME;
    for (int place = 0; place < EBSE_READINGS; place++) {
        record->readings[place] = NO_VALUE;
    }
    for (int place = 0; place < EBSE_OWN_INPUTS; place++) {
        record->applied[place] = NO_VALUE;
    }
}

void ebse_history_begin(ebse_node *node, ebse_tick first) {
    ebse_history *history = &node->history;
    for (int i = 0; i < EBSE_RECORDS; i++) {
        clear(&history->records[i]);
    }
    for (int i = 0; i < EBSE_STORED_FRAMES; i++) {
        history->frames[i].next = i + 1 < EBSE_STORED_FRAMES ? (uint16_t)(i + 1) : NO_FRAME;
    }
    history->free = 0;
    history->oldest = history->newest = first_of_four(first);
    history->changed = UNCHANGED;
    history->is_corrected = true;
    history->is_replaying = history->is_behind = false;
    memset(&history->current, 0, sizeof history->current);
    memcpy(history->current.state.values, ebse_initial, sizeof history->current.state.values);
    history->current.state.tick = history->oldest - 1;
}

static void release(ebse_history *history, uint16_t *link) {
    const uint16_t at = *link;
    *link = history->frames[at].next;
    history->frames[at].next = history->free;
    history->free = at;
}

/* Let the four oldest ticks go. The last of them stays, for its inputs. */
static bool retire(ebse_node *node) {
    ebse_history *history = &node->history;
    if (history->oldest + CHECKPOINT_TICKS > history->current.state.tick) {
        return false;
    }
    for (int i = 0; i < CHECKPOINT_TICKS; i++, history->oldest++) {
        ebse_record *record = RECORD(node, history->oldest - 1);
        while (record->first != NO_FRAME) {
            release(history, &record->first);
        }
        clear(record);
    }
    if (history->changed < history->oldest ||
        (history->is_replaying && history->replay.state.tick + 1 < history->oldest)) {
        history->changed = history->oldest;
        history->is_replaying = false;
        ebse_mark_diverged(node, history->newest);
    }
    return true;
}

/* The network has reached this tick, which is at most a timeout after the current one. */
void ebse_history_open(ebse_node *node, ebse_tick tick) {
    ebse_history *history = &node->history;
    history->newest = MAX(history->newest, tick);
    while (history->newest - history->oldest >= EBSE_HISTORY_TICKS + CHECKPOINT_TICKS &&
           retire(node)) {
    }
}

/* Have this tick computed again. If it `matters`, the estimate is off until then. */
void ebse_history_revisit(ebse_node *node, ebse_tick tick, bool matters) {
    ebse_history *history = &node->history;
    if (tick >= history->oldest && tick <= history->current.state.tick) {
        history->changed = MIN(history->changed, tick);
        history->is_behind |= matters;
    }
}

static ebse_tick filed_under(ebse_tick tick, int number) {
    return ebse_messages[number].kind == SETPOINT ? tick + SETPOINT_LEAD_TICKS : tick;
}

/* A result makes up for all that came before it. */
static void on_change(ebse_node *node, ebse_tick tick, int number) {
    const ebse_history *history = &node->history;
    const int kind = ebse_messages[number].kind;
    const ebse_tick needed = tick + (kind == INPUT);
    const bool is_in_time =
        kind <= CORRECTION && tick == history->current.state.tick && !history->is_corrected;
    if (!is_in_time && (needed > node->resets.result_tick || node->resets.is_pending)) {
        ebse_history_revisit(node, needed, true);
    }
}

static uint16_t *link_to(ebse_node *node, ebse_tick tick, int number) {
    uint16_t *link = &RECORD(node, tick)->first;
    while (*link != NO_FRAME && node->history.frames[*link].message < number) {
        link = &node->history.frames[*link].next;
    }
    return link;
}

/* When the frames run out, the history gets shorter. */
void ebse_history_put(ebse_node *node, ebse_tick tick, int number, const uint8_t *data) {
    ebse_history *history = &node->history;
    tick = filed_under(tick, number);
    while (history->free == NO_FRAME && retire(node)) {
    }
    if (history->free == NO_FRAME || tick < history->oldest ||
        tick - history->oldest >= EBSE_RECORDS - 1) {
        if (tick >= node->resets.last_result) {
            ebse_mark_diverged(node, MIN(tick + 1, history->newest));
        }
        return;
    }
    uint16_t *link = link_to(node, tick, number);
    const size_t length = ebse_messages[number].length;
    if (*link == NO_FRAME || history->frames[*link].message != number) {
        const uint16_t at = history->free;
        history->free = history->frames[at].next;
        history->frames[at].next = *link;
        history->frames[at].message = (uint16_t)number;
        *link = at;
    } else if (memcmp(history->frames[*link].data + 1, data + 1, length - 1) == 0) {
        return; /* a set-point is sent four times */
    }
    memcpy(history->frames[*link].data, data, length);
    on_change(node, tick, number);
}

/* Forget a frame of our own that never reached the wire. */
void ebse_history_take_out(ebse_node *node, ebse_tick tick, int number) {
    tick = filed_under(tick, number);
    if (tick < node->history.oldest) {
        ebse_mark_diverged(node, tick + 1);
        return;
    }
    uint16_t *link = link_to(node, tick, number);
    if (*link != NO_FRAME && node->history.frames[*link].message == number) {
        release(&node->history, link);
        on_change(node, tick, number);
    }
}

/* Whether all parts of this message's group are there. */
bool ebse_history_is_whole(const ebse_node *node, ebse_tick tick, int number) {
    const ebse_span parts = ebse_messages[number].parts;
    const ebse_stored *frames = node->history.frames;
    int found = 0;
    for (uint16_t at = RECORD(node, tick)->first; parts.count && at != NO_FRAME;
         at = frames[at].next) {
        found +=
            frames[at].message >= parts.first && frames[at].message < parts.first + parts.count;
    }
    return found == parts.count;
}

/* Whether a tick has been computed with all the frames that have come. */
bool ebse_history_is_exact(const ebse_node *node, ebse_tick tick) {
    const ebse_history *history = &node->history;
    return tick >= history->oldest && tick < history->changed &&
           tick < history->current.state.tick + history->is_corrected &&
           !(history->is_replaying && tick > history->replay.state.tick);
}

static void step_ahead(ebse_node *node, ebse_cursor *cursor) {
    const ebse_tick tick = cursor->state.tick + 1;
    if (tick == first_of_four(tick)) {
        *checkpoint_before(&node->history, tick) = cursor->state;
    }
    ebse_predict(node, cursor);
}

/* True if the current tick has to be predicted anew. */
static bool replay(ebse_node *node) {
    ebse_history *history = &node->history;
    ebse_state *state = &history->replay.state;
    const bool has_changed = history->changed != UNCHANGED;
    if (history->changed <= (history->is_replaying ? state->tick : history->before.tick)) {
        *state = *checkpoint_before(history, first_of_four(history->changed));
        history->is_replaying = true;
    }
    history->changed = UNCHANGED;
    while (history->is_replaying && state->tick < history->before.tick && history->steps_left > 0) {
        history->steps_left--;
        step_ahead(node, &history->replay);
        ebse_correct(node, &history->replay);
    }
    const bool has_ended = history->is_replaying && state->tick == history->before.tick;
    if (has_ended) {
        history->before = *state;
        history->is_replaying = false;
    }
    history->is_behind &= history->is_replaying;
    return has_changed || has_ended;
}

/* Go through the ticks before this one that we have missed. False if some are left. */
bool ebse_history_skip_to(ebse_node *node, ebse_tick tick) {
    ebse_history *history = &node->history;
    ebse_cursor *current = &history->current;
    for (;;) {
        if (!history->is_corrected) {
            ebse_correct(node, current);
            history->is_corrected = true;
            if (node->phase == RUNNING) { /* the actuators stayed as they were */
                ebse_record *record = RECORD(node, current->state.tick);
                memcpy(record->applied, node->devices.applied, sizeof record->applied);
            }
        }
        if (current->state.tick + 1 >= tick || history->steps_left <= 0) {
            return current->state.tick + 1 >= tick;
        }
        history->steps_left--;
        step_ahead(node, current);
        history->is_corrected = false;
    }
}

/* Move on to the next tick, whose record has its readings. */
void ebse_history_predict(ebse_node *node) {
    ebse_history *history = &node->history;
    history->before = history->current.state;
    if (replay(node)) {
        history->current.state = history->before;
    }
    step_ahead(node, &history->current);
    history->is_corrected = false;
}

void ebse_history_correct(ebse_node *node) {
    ebse_history *history = &node->history;
    if (replay(node)) {
        history->current.state = history->before;
        step_ahead(node, &history->current);
    }
    ebse_real prior[EBSE_ORDER];
    memcpy(prior, history->current.state.values, sizeof prior);
    ebse_correct(node, &history->current);
    history->is_corrected = true;
    if (RECORD(node, node->tick)->first != NO_FRAME) {
        const ebse_real size = ebse_remainder_of(prior, history->current.state.values);
        node->account.largest = MAX(node->account.largest, size);
    }
}
