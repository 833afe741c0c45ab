/* Set-points and the latch. Like the estimate, they follow from the frames. */

#include "ebse_internal.h"

enum { GUARD_TICKS = 2 * SETPOINT_LEAD_TICKS };

int32_t ebse_latch_of(const ebse_state *state) {
    return EBSE_LATCH ? (int32_t)ebse_clamp(state->values[EBSE_VALUES - 1], 0, 65535) : START;
}

/* `stop` and `start` are the first such orders that take effect now, with their ranks, or -1. */
static int32_t latch_after(int32_t latch, int32_t stop, int32_t start) {
    const bool is_stopped = (latch & ORDER_MASK) != START;
    if (stop >= 0) {
        return (is_stopped ? latch % LATCH_GUARD : stop) + GUARD_TICKS * LATCH_GUARD +
               (latch & STARTS_MASK);
    }
    if (latch & GUARD_MASK) {
        return latch - LATCH_GUARD;
    }
    return start >= 0 && is_stopped ? start + ((latch + LATCH_STARTS) & STARTS_MASK) : latch;
}

/* A speed does not wrap, even if its output does. */
static ebse_real short_way(int setpoint, ebse_real difference) {
    const ebse_ramp *ramp = &ebse_ramps[setpoint];
    return ramp->ratio == 0 ? ebse_short_way(ramp->output, difference) : difference;
}

static ebse_real ramped(const ebse_real *values, int setpoint) {
    const ebse_real target = values[EBSE_TARGETS_AT + setpoint];
    const ebse_real step = ebse_ramps[setpoint].step;
    ebse_real value = values[EBSE_RAMPS_AT + setpoint];
    if (short_way(setpoint, value - target) != value - target) {
        value = target + short_way(setpoint, value - target);
    }
    return ebse_clamp(target, value - step, value + step);
}

void ebse_references(const ebse_state *state, ebse_real *references) {
    for (int i = 0; i < EBSE_REFERENCES; i++) {
        const int j = i - EBSE_SETPOINTS;
        if (i < EBSE_SETPOINTS) {
            references[i] = state->values[EBSE_RAMPS_AT + i];
        } else if (j < EBSE_SETPOINTS) {
            references[i] =
                short_way(j, ramped(state->values, j) - state->values[EBSE_RAMPS_AT + j]);
        } else {
            references[i] = state->values[EBSE_RAMPS_AT + j];
        }
    }
}

/* While control is stopped, the ramps follow the plant, so that a start takes up from there. */
static void follow_plant(ebse_cursor *cursor, const ebse_real *previous) {
    ebse_real *values = cursor->state.values;
    for (int j = 0; j < EBSE_SETPOINTS; j++) {
        const ebse_ramp *ramp = &ebse_ramps[j];
        const ebse_real output = cursor->predicted[ramp->output];
        ebse_real value = values[EBSE_TARGETS_AT + j];
        if (EBSE_PLACES && isfinite(ramp->step) && ramp->ratio != 0) {
            const ebse_real moved = output - previous[ramp->output];
            value = ebse_short_way(ramp->output, moved) / ramp->ratio;
        } else if (isfinite(ramp->step)) {
            value += short_way(j, output - value);
        }
        values[EBSE_RAMPS_AT + j] = value;
    }
    for (int i = 0; i < EBSE_PLACES; i++) {
        const int output = ebse_places[i].output;
        values[EBSE_PLACES_AT + i] = ebse_short_way(output, cursor->predicted[output]);
    }
}

static void follow_targets(ebse_real *values) {
    for (int i = 0; i < EBSE_PLACES; i++) {
        const ebse_ramp *place = &ebse_places[i];
        const ebse_real moved = place->ratio * values[EBSE_RAMPS_AT + place->setpoint];
        values[EBSE_PLACES_AT + i] =
            ebse_short_way(place->output, values[EBSE_PLACES_AT + i] + moved);
    }
    for (int j = 0; j < EBSE_SETPOINTS; j++) {
        values[EBSE_RAMPS_AT + j] = ramped(values, j);
    }
}

/* The cursor has its tick's prediction, and `previous` has the outputs of the estimate before. */
void ebse_advance_setpoints(const ebse_node *node, ebse_cursor *cursor, const ebse_real *previous) {
    ebse_state *state = &cursor->state;
    const ebse_stored *frames = node->history.frames;
    int32_t first[2] = {-1, -1}; /* start, stop */
    for (uint16_t at = RECORD(node, state->tick)->first; at != NO_FRAME; at = frames[at].next) {
        const ebse_message *message = &ebse_messages[frames[at].message];
        if (message->kind != SETPOINT) {
            continue;
        }
        ebse_reader reader = ebse_read(frames[at].message, frames[at].data);
        if (reader.field < reader.end) {
            const int channel = reader.field->index;
            state->values[EBSE_TARGETS_AT + channel - SETPOINTS_AT] =
                ebse_deviation(channel, ebse_next(&reader, frames[at].data, false));
        } else {
            const int32_t order = (int32_t)ebse_get_bits(frames[at].data, HEADER_BITS, 2);
            int32_t *kept = &first[order != START];
            *kept = *kept < 0 ? order + LATCH_RANK * message->sender : *kept;
        }
    }
    const int32_t latch = ebse_latch_of(state);
    if (state->tick > 0 && (latch & ORDER_MASK) != START) {
        follow_plant(cursor, previous);
    } else {
        follow_targets(state->values);
    }
    if (EBSE_LATCH) {
        state->values[EBSE_VALUES - 1] = (ebse_real)latch_after(latch, first[1], first[0]);
    }
}
