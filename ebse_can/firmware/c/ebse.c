/* The node's life cycle and its tick, and handing each frame to the part that it is for. */

#include "ebse_internal.h"

enum { LONGEST_SLEEP_US = 500000, QUICK_BOOT_UPS = 6, QUICK_PACES = 3, MOST_MAILBOXES = 8 };
enum { MOST_LATENESS = 4, MOST_BEHIND_US = 50000 };

#define MEMORY_US ((int64_t)2 * EBSE_TIMEOUT_TICKS * EBSE_PERIOD_US)

static int64_t widen(const ebse_node *node, uint32_t time_us) {
    const uint32_t later_us = time_us - (uint32_t)node->now_us;
    return node->now_us + (later_us < 0x80000000U ? later_us : later_us - ((int64_t)1 << 32));
}

/* Stop being a part of the network. Its agents cannot know what we have left untold. */
static void step_out(ebse_node *node, uint8_t phase) {
    if (node->phase == RUNNING && node->account.has_run) {
        const ebse_real *share = node->history.current.state.share;
        ebse_account_add(node, EBSE_BUDGET ? ebse_remainder_of(share, NULL) : 0);
        ebse_account_add(node, 2 * node->account.largest);
    }
    if (node->phase == RUNNING) {
        ebse_devices_restart(node, false);
    }
    node->phase = phase;
    node->faults = node->own_faults = EBSE_JOINING | EBSE_CLOCK_UNSYNCHRONIZED;
}

static void leave_time(ebse_node *node) {
    step_out(node, LISTENING);
    ebse_outbox_forget(node);
    memset(&node->heartbeat, 0, sizeof node->heartbeat);
    node->is_in_window = node->is_closing = false;
    node->tick = node->start_us = node->next_start_us = NEVER;
    node->due_us = node->now_us;
}

static void begin_listening(ebse_node *node) {
    leave_time(node);
    ebse_clock_forget(&node->clock);
    node->boot_up_us = node->now_us;
    node->boot_ups = 0;
}

void ebse_start(ebse_node *node, uint32_t now_us, uint16_t random, int mailboxes) {
    memset(node, 0, sizeof *node);
    node->now_us = now_us;
    node->nonce = random;
    node->is_link_up = true;
    node->network_heard_us = node->kept_out_until_us = NEVER;
    node->outbox.mailboxes = MAX(1, MIN(mailboxes, MOST_MAILBOXES));
    node->outbox.last_slot = -1;
    for (int place = 0; place < EBSE_READINGS; place++) {
        node->devices.last_readings[place] = NO_VALUE;
    }
    for (int place = 0; place < EBSE_OWN_INPUTS; place++) {
        node->devices.applied[place] =
            ebse_safe[place] - ebse_channels[ebse_own_inputs[place]].operating_point;
    }
    ebse_devices_restart(node, false);
    node->devices.stop = NO_STOP;
    begin_listening(node);
}

static void enter_tick(ebse_node *node, ebse_tick tick) {
    node->start_us = tick == node->tick + 1 ? node->next_start_us : ebse_start_of(tick);
    node->next_start_us = node->due_us = ebse_start_of(tick + 1);
    node->tick = tick;
}

/* Whoever has the time before tick 0 runs at once, from x0. */
static void take_time(ebse_node *node) {
    leave_time(node);
    const int64_t time_us = ebse_network_time(&node->clock, node->now_us);
    const ebse_tick tick = ebse_tick_at(node, time_us);
    const ebse_tick first = MAX(tick + 1, 0);
    enter_tick(node, tick);
    node->phase = tick < 0 ? RUNNING : JOINING;
    node->led = first + EBSE_TIMEOUT_TICKS;
    node->missed = 0;
    node->joins++;
    if (tick < 0) {
        memset(&node->account, 0, sizeof node->account);
    }
    ebse_devices_restart(node, tick < 0);
    ebse_history_begin(node, first);
    node->closed = node->history.current.state.tick;
    ebse_peers_forget(node);
    ebse_reset_begin(node, first);
    node->account.confirm_from = node->account.answered = NEVER;
    node->account.whole = first;
    memset(&node->traffic, 0, sizeof node->traffic);
    node->traffic.frame_us = node->traffic.correction_us = NEVER;
    node->traffic.backlog = node->traffic.suspected = node->traffic.sent = node->traffic.round =
        NEVER;
    node->heartbeat.sent = node->heartbeat.due = node->heartbeat.last_frame = NEVER;
    node->heartbeat.is_requested = true;
    node->due_us = tick < 0 ? time_us : node->due_us;
}

/* Of two nodes with one ID, the one that is further along stays, and then the higher nonce. */
static void on_twin(ebse_node *node, const uint8_t *data, ebse_tick arrival) {
    const uint32_t phase = ebse_get_bits(data, 22, 2);
    const ebse_tick tick = ebse_unwrap(ebse_get_bits(data, 8, 14), HEARTBEAT_TICK_BITS, arrival);
    const bool is_ahead = phase > node->phase || phase == RUNNING ||
                          (phase == node->phase && ebse_get_bits(data, 40, 16) > node->nonce);
    node->heartbeat.is_requested = true;
    if (phase == LEAVING || !is_ahead) {
        return;
    }
    if (node->phase != LISTENING && arrival - tick <= EBSE_LATE_TICKS) {
        begin_listening(node);
    }
    node->kept_out_until_us = node->now_us + (int64_t)EBSE_PROBE_TICKS * EBSE_PERIOD_US;
}

/* A Linux board that has restarted cannot take our time from us, as we never lead. So with no other
 * to lead, we listen with it, and it founds the network anew. */
static void on_boot_up(ebse_node *node, int sender, ebse_tick arrival) {
    bool has_leader = false;
    for (int rank = 0; rank < EBSE_AGENTS; rank++) {
        has_leader |=
            rank != sender && !ebse_agents[rank].is_follower && IS_RUNNING(&node->peers.all[rank]);
    }
    const bool has_no_master = sender == node->clock.master || node->tick > node->led;
    if (!ebse_agents[sender].is_follower && !has_leader && has_no_master) {
        begin_listening(node);
    } else {
        ebse_peers_on_boot_up(node, sender, arrival);
    }
}

static void on_heartbeat(ebse_node *node, int sender, const uint8_t *data, ebse_tick arrival) {
    const uint32_t phase = ebse_get_bits(data, 22, 2);
    if (ebse_get_bits(data, 24, 16) != EBSE_PRINT) {
        node->own_faults |= node->phase == LISTENING && phase == RUNNING ? EBSE_KEPT_OUT : 0;
    } else if (sender == EBSE_RANK) {
        on_twin(node, data, arrival);
    } else if (node->phase == LISTENING) {
        /* A board that may found the network waits to hear us. */
        if (phase == RUNNING || (phase == LISTENING && !ebse_agents[sender].is_follower)) {
            node->boot_up_us =
                node->now_us - node->network_heard_us > MEMORY_US ? node->now_us : node->boot_up_us;
            node->network_heard_us = node->now_us;
        }
    } else {
        node->heartbeat.is_requested |= !EBSE_OVERBOOKED && phase <= JOINING;
        if (phase == LISTENING) {
            on_boot_up(node, sender, arrival);
        } else if (ebse_peers_on_heartbeat(node, sender, data, arrival)) {
            node->heartbeat.is_requested |= !EBSE_OVERBOOKED;
            node->heartbeat.is_answering |= arrival < 0;
        }
    }
}

/* An input is first needed at the next tick's close. */
static void time_frame(ebse_node *node, ebse_peer *peer, int kind, ebse_tick tick,
                       int64_t time_us) {
    const ebse_tick needed = tick + (kind == INPUT);
    const bool is_late = needed <= node->tick - node->is_in_window &&
                         time_us > ebse_start_of(needed) + EBSE_WINDOW_US;
    if (!is_late) {
        peer->lateness = kind == INPUT ? peer->lateness : peer->lateness / 2;
        return;
    }
    node->frames_late++;
    if (EBSE_OVERBOOKED) {
        ebse_traffic_on_late(node, ebse_tick_at(node, time_us), kind == INPUT);
    }
    if (!EBSE_OVERBOOKED || !(node->traffic.is_congested || kind == INPUT)) {
        peer->lateness = (uint8_t)MIN(peer->lateness + 1, MOST_LATENESS);
        node->peers.has_late_frame |= peer->lateness > EBSE_OVERBOOKED;
        peer->ask_at = EBSE_OVERBOOKED ? peer->ask_at : MIN(peer->ask_at, node->tick + 1);
    }
}

static void on_numbered(ebse_node *node, int number, const uint8_t *data, ebse_tick arrival,
                        int64_t time_us) {
    int sender = 0;
    const int kind = ebse_kind_of(number, &sender);
    ebse_peer *peer = &node->peers.all[sender];
    const ebse_tick tick =
        ebse_unwrap(ebse_get_bits(data, 8, EBSE_TICK_BITS), EBSE_TICK_BITS, arrival);
    /* An unheard peer's frames count for as long as their ticks cannot have wrapped around. */
    const bool can_be_dated =
        peer->is_unheard && arrival - peer->newest + LEAD_TICKS < (1 << EBSE_TICK_BITS) - 1;
    if (!peer->is_admitted || (arrival > peer->deadline + 1 && !can_be_dated)) {
        peer->dropped = arrival;
        return;
    }
    const bool is_next = data[0] == peer->expected;
    if (tick < MAX(arrival - EBSE_HISTORY_TICKS, 0) ||
        !ebse_sequence_accept(node, peer, data[0], tick)) {
        return;
    }
    if (kind > SETPOINT) {
        ebse_reset_on_frame(node, number, data, tick);
        return;
    }
    ebse_history_put(node, tick, number, data);
    if (EBSE_OVERBOOKED && kind == CORRECTION && tick >= peer->correction) {
        peer->correction = tick;
        peer->is_owing = ebse_get_bits(data, HEADER_BITS, 1);
    }
    if (is_next && kind != SETPOINT) {
        time_frame(node, peer, kind, tick, time_us);
    }
}

/* The frame's number, or -1 if it is not of our network. */
static int note_frame(ebse_node *node, const ebse_frame *frame, int64_t stamp_us) {
    const uint32_t number = frame->id - EBSE_FIRST_ID;
    int sender = 0;
    if (number >= EBSE_ID_COUNT || node->phase == LEAVING) {
        return -1;
    }
    const int kind = ebse_kind_of((int)number, &sender);
    node->now_us = MAX(node->now_us, stamp_us);
    node->traffic.frame_us = stamp_us;
    node->traffic.correction_us = kind == CORRECTION ? stamp_us : node->traffic.correction_us;
    return kind >= 0 && ebse_is_well_formed((int)number, frame) ? (int)number : -1;
}

/* A node that has not acted for a timeout goes safe, and joins anew. */
static ebse_tick follow_time(ebse_node *node, int64_t time_us) {
    const ebse_tick tick = node->phase == LISTENING ? 0 : ebse_tick_at(node, time_us);
    if (node->phase != LISTENING && tick - node->closed > EBSE_TIMEOUT_TICKS) {
        begin_listening(node);
    } else if (node->phase != LISTENING) {
        ebse_history_open(node, tick);
    }
    return tick;
}

void ebse_receive(ebse_node *node, const ebse_frame *frame, uint32_t stamp_us) {
    const int64_t at_us = widen(node, stamp_us);
    const int number = note_frame(node, frame, at_us);
    const uint8_t *data = frame->data;
    int sender = 0;
    if (number < 0) {
        return;
    }
    const int kind = ebse_kind_of(number, &sender);
    const int64_t time_us = ebse_network_time(&node->clock, at_us);
    const ebse_tick arrival = follow_time(node, time_us);
    if (kind == HEARTBEAT) {
        on_heartbeat(node, sender, data, arrival);
    } else if (sender == EBSE_RANK || ((kind == SYNC || kind == REQUEST) && data[0] != EBSE_TAG)) {
        return;
    } else if (kind == SYNC) {
        const bool is_kept_out = node->phase == LISTENING && at_us < node->kept_out_until_us;
        if (!is_kept_out && ebse_clock_on_sync(&node->clock, sender, data, at_us)) {
            take_time(node);
        }
    } else if (node->phase != LISTENING && kind == REQUEST) {
        node->peers.loss =
            data[1] < EBSE_AGENTS && ebse_get_bits(data, 24, 32) ? arrival : node->peers.loss;
        if (data[1] == EBSE_RANK) {
            ebse_outbox_on_request(node, data);
        }
    } else if (node->phase != LISTENING) {
        on_numbered(node, number, data, arrival, time_us);
    }
}

void ebse_sent(ebse_node *node, const ebse_frame *frame, uint32_t stamp_us) {
    const int64_t at_us = widen(node, stamp_us);
    const int number = note_frame(node, frame, at_us);
    if (number >= 0) {
        ebse_outbox_on_echo(node, number, frame->data, at_us);
    } else if (node->phase == LEAVING) {
        node->outbox.in_controller -= node->outbox.in_controller > 0;
    }
}

void ebse_set_link(ebse_node *node, bool up) {
    node->is_link_up = up;
}

static void say_that_we_listen(ebse_node *node) {
    const bool is_down = node->outbox.is_mute || !node->is_link_up;
    const bool is_twin = node->now_us < node->kept_out_until_us;
    node->own_faults = EBSE_JOINING | (node->own_faults & EBSE_KEPT_OUT) |
                       (is_twin ? EBSE_KEPT_OUT : 0) |
                       (is_down ? EBSE_BUS_DOWN : EBSE_CLOCK_UNSYNCHRONIZED);
    node->faults = node->own_faults;
    node->due_us = node->now_us + EBSE_PACE_US;
    /* Half of the extras are left for when we have the time. */
    node->heartbeat.is_regular = ebse_outbox_room(node, true) > 0;
    if (node->now_us >= node->boot_up_us &&
        (node->heartbeat.is_regular || ebse_outbox_room(node, false) > EBSE_QUOTA_EXTRAS / 2 + 1)) {
        node->boot_ups += node->boot_ups < QUICK_BOOT_UPS;
        const bool is_quick =
            node->boot_ups < QUICK_BOOT_UPS || node->now_us - node->network_heard_us < MEMORY_US;
        node->boot_up_us =
            node->now_us + (is_quick ? (int64_t)QUICK_PACES * EBSE_PACE_US : LONGEST_SLEEP_US);
        node->heartbeat.is_queued = true;
    }
}

static ebse_duty begin_tick(ebse_node *node, ebse_tick tick) {
    const int missed = (int)(tick - MAX(node->tick + !node->is_in_window, 0));
    node->is_in_window = false;
    node->outbox.allowance = 0; /* housekeeping would be in the way of the measurements */
    node->missed = (node->history.current.state.tick < node->tick ? node->missed + 1 : 0) + missed;
    node->ticks_missed += (uint32_t)missed;
    enter_tick(node, tick);
    if (!ebse_history_skip_to(node, tick)) {
        node->faults |= EBSE_CATCHING_UP;
        return EBSE_IDLE;
    }
    node->is_in_window = true;
    node->due_us = node->start_us + EBSE_WINDOW_US;
    return EBSE_SAMPLE;
}

ebse_duty ebse_poll(ebse_node *node, uint32_t now_us) {
    /* A time that is well behind counts as a long stall, so that we cannot freeze until it is back.
     */
    const uint32_t later_us = now_us - (uint32_t)node->now_us;
    node->now_us += later_us < UINT32_MAX - MOST_BEHIND_US ? later_us : 0;
    const int64_t time_us = ebse_network_time(&node->clock, node->now_us);
    if (time_us < node->due_us || node->phase == LEAVING) {
        return EBSE_IDLE;
    }
    ebse_outbox_expire(node);
    node->history.steps_left = EBSE_MOST_STEPS;
    const ebse_tick tick = follow_time(node, time_us);
    if (node->phase == LISTENING) {
        say_that_we_listen(node);
        return EBSE_ACT;
    }
    if (tick < 0) {
        enter_tick(node, tick);
        node->due_us = MIN(time_us + EBSE_PACE_US, 0);
        ebse_heartbeat_plan(node, tick, 0);
        return EBSE_ACT;
    }
    /* A chip on which sampling takes longer than a tick must still act, and be heard. */
    if (node->is_in_window &&
        (tick <= node->tick || (node->missed && tick - node->tick <= EBSE_PROBE_TICKS))) {
        node->is_in_window = false;
        node->is_closing = true;
        node->due_us = node->next_start_us;
        return EBSE_ACT;
    }
    return tick > node->tick ? begin_tick(node, tick) : EBSE_IDLE;
}

uint32_t ebse_deadline(const ebse_node *node) {
    const int64_t due_us = ebse_local_time(&node->clock, node->due_us) + 1;
    return (uint32_t)MAX(node->now_us, MIN(due_us, node->now_us + LONGEST_SLEEP_US));
}

void ebse_sample(ebse_node *node, const ebse_real *readings) {
    if (!node->is_in_window || node->history.current.state.tick >= node->tick) {
        return;
    }
    const ebse_real tightening = node->account.tightening * 255;
    RECORD(node, node->tick)->tightening =
        (uint8_t)(tightening + (tightening > 0 ? REAL(0.999) : 0));
    ebse_devices_read(node, readings);
    ebse_history_predict(node);
    const bool may_send = !EBSE_OVERBOOKED || ebse_traffic_may_send(node);
    node->ours_missing = ebse_outbox_in_flight(node, SETPOINT);
    if (EBSE_AFTER_SAMPLE && may_send && node->phase == RUNNING && !node->outbox.is_mute) {
        ebse_trigger(node);
    }
}

static void close_tick(ebse_node *node) {
    const ebse_cursor *current = &node->history.current;
    const int master = ebse_peers_review(node);
    node->closed = node->tick;
    ebse_clock_review(node, master);
    ebse_reset_take_state(node);
    ebse_history_correct(node);
    node->is_breached =
        current->overshoot > 0 ||
        ebse_is_over_budget(current->state.share, ebse_part_kept(node, node->tick) * REAL(1.01));
    ebse_reset_review(node);
    node->led = master >= 0 ? node->tick : node->led;
    if (EBSE_OVERBOOKED) {
        ebse_traffic_review(node);
        node->ours_missing &= !node->traffic.is_congested;
    }
    node->heartbeat.health = ebse_assess(node, master);
}

void ebse_command(ebse_node *node, ebse_real *inputs) {
    node->is_closing &= node->history.current.state.tick == node->tick;
    if (node->is_closing && !node->history.is_corrected) {
        close_tick(node);
    }
    ebse_devices_command(node, inputs);
}

void ebse_applied(ebse_node *node, const ebse_real *inputs) {
    if (!node->is_closing) {
        return;
    }
    node->is_closing = false;
    ebse_devices_record(node, inputs);
    ebse_outbox_review(node);
    if (node->phase == RUNNING) {
        memcpy(RECORD(node, node->tick)->applied, node->devices.applied,
               sizeof node->devices.applied);
        if (!node->outbox.is_mute) {
            ebse_tell_inputs(node, node->tick);
            ebse_devices_send_stop(node, node->tick);
        }
    }
    ebse_heartbeat_plan(
        node, node->tick,
        (uint8_t)(node->heartbeat.health | (node->devices.is_safe ? ACTUATOR_SAFE : 0)));
}

void ebse_leave(ebse_node *node, ebse_real *inputs) {
    const bool was_running = node->phase == RUNNING && node->tick >= 0;
    node->heartbeat.is_queued = node->phase != LISTENING;
    step_out(node, LEAVING);
    node->is_closing = node->is_in_window = false;
    ebse_devices_command(node, inputs);
    node->tick++; /* this tick's inputs may have been told already */
    if (was_running && EBSE_COMMANDS > 0) {
        ebse_tell_inputs(node, node->tick);
        node->devices.owes_stop = true;
        ebse_devices_send_stop(node, node->tick);
    }
    node->heartbeat.health = node->heartbeat.untold_health = node->heartbeat.told_health = 0;
}

bool ebse_estimate(const ebse_node *node, ebse_real *states, ebse_tick *tick) {
    const ebse_history *history = &node->history;
    const ebse_state *state = history->is_corrected ? &history->current.state : &history->before;
    for (int i = 0; i < EBSE_STATES; i++) {
        states[i] = state->values[i] + ebse_operating_point[i];
    }
    *tick = state->tick;
    return !(node->faults & EBSE_JOINING);
}

bool ebse_setpoints(const ebse_node *node, ebse_real *values) {
    const ebse_history *history = &node->history;
    const ebse_state *state = history->is_corrected ? &history->current.state : &history->before;
    for (int i = 0; i < EBSE_SETPOINTS; i++) {
        values[i] =
            state->values[EBSE_RAMPS_AT + i] + ebse_channels[SETPOINTS_AT + i].operating_point;
    }
    return !(node->faults & EBSE_JOINING);
}
