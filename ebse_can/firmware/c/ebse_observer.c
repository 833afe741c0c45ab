/* One tick of the shared observer, and of our own share of its distance from the centralized one.
 */

#include "ebse_internal.h"

#define LARGEST_ESTIMATE REAL(1e18)
#define LARGEST_CHECK REAL(2e9)

/* What the next share is made of: this one, our innovations, and our untold inputs. */
enum { INNOVATIONS_AT = EBSE_BUDGET ? EBSE_ORDER : 0, UNTOLD_AT = INNOVATIONS_AT + EBSE_READINGS };

/* Tuned: most of a tick is spent here. */
static void add_product(const ebse_matrix *matrix, const ebse_real *vector, ebse_real *sum) {
    const ebse_real *value = matrix->values;
    for (const ebse_band *band = matrix->bands; band != matrix->end; band++) {
        const ebse_real *factor = vector + band->first;
        const ebse_real *end = factor + band->length;
        ebse_real total = sum[band->row];
        do {
            total += *value++ * *factor++;
        } while (factor != end);
        sum[band->row] = total;
    }
}

static ebse_real kept_finite(ebse_real value) {
    return MATH(fabs)(value) < LARGEST_ESTIMATE
               ? value
               : ebse_clamp(value, -LARGEST_ESTIMATE, LARGEST_ESTIMATE);
}

/* x = A x + B u. Adding the change keeps more digits than multiplying by A would. */
static void propagate(ebse_real *x, const ebse_real *u) {
    ebse_real change[EBSE_ORDER] = {0};
    ebse_real turns[EBSE_SOME(EBSE_TURNS)] = {0};
    add_product(&ebse_a_less_identity, x, change);
    add_product(&ebse_b, u, change);
    for (int i = 0; i < EBSE_ORDER; i++) {
        x[i] = kept_finite(x[i] + change[i]);
    }
    if (EBSE_TURNS) {
        add_product(&ebse_turn_counts, x, turns);
        for (int i = 0; i < EBSE_TURNS; i++) {
            turns[i] = -MATH(floor)(turns[i] - ebse_turns_lowest[i]);
        }
        add_product(&ebse_turn_shifts, turns, x);
    }
}

/* L under the paper's rule, and the share's whole step under the budget rule. */
static const ebse_matrix *gain_at(ebse_tick tick) {
    return &ebse_gains[EBSE_CYCLE > 1 ? ebse_modulo(tick, EBSE_CYCLE) : 0];
}

/* sat(F x + N r) */
void ebse_control(const ebse_controller *controller, const ebse_state *state, ebse_real *out) {
    ebse_real nearest[EBSE_TURNS ? EBSE_ORDER : 1];
    ebse_real references[EBSE_SOME(EBSE_REFERENCES)] = {0};
    const ebse_real *x = state->values;
    for (int i = 0; i < controller->count; i++) {
        out[i] = 0;
    }
    if (EBSE_REFERENCES) {
        ebse_references(state, references);
        add_product(&controller->n, references, out);
    }
    if (EBSE_TURNS) { /* the controller goes the short way round */
        ebse_real turns[EBSE_SOME(EBSE_TURNS)] = {0};
        ebse_real wanted[EBSE_SOME(EBSE_TURNS)] = {0};
        add_product(&ebse_turn_counts, x, turns);
        add_product(&ebse_turns_wanted, references, wanted);
        for (int i = 0; i < EBSE_TURNS; i++) {
            turns[i] = MATH(rint)(wanted[i] - turns[i]);
        }
        memcpy(nearest, x, sizeof nearest);
        add_product(&ebse_turn_shifts, turns, nearest);
        x = nearest;
    }
    add_product(&controller->f, x, out);
    for (int i = 0; i < controller->count; i++) {
        const ebse_channel *channel = &ebse_channels[controller->channels[i]];
        out[i] = ebse_clamp(out[i], channel->low, channel->high);
    }
}

/* What all agents take the inputs of the state's tick to have been. */
static void expect_inputs(const ebse_node *node, ebse_state *state, ebse_real *expected) {
    ebse_real *held = &state->values[EBSE_HELD_AT];
    if (EBSE_PREDICTS_INPUTS) {
        ebse_control(&ebse_all_commands, state, expected);
    }
    for (int i = 0; i < EBSE_INPUTS; i++) {
        expected[i] = EBSE_PREDICTS_INPUTS && isnan(held[i]) ? expected[i] : held[i];
    }
    const ebse_stored *frames = node->history.frames;
    for (uint16_t at = RECORD(node, state->tick)->first; at != NO_FRAME; at = frames[at].next) {
        const int number = frames[at].message;
        if (ebse_messages[number].kind != INPUT ||
            !ebse_history_is_whole(node, state->tick, number)) {
            continue;
        }
        ebse_reader reader = ebse_read(number, frames[at].data);
        const ebse_field *first = reader.field;
        while (reader.field < reader.end) {
            const int channel = reader.field->index;
            expected[channel - INPUTS_AT] =
                ebse_deviation(channel, ebse_next(&reader, frames[at].data, false));
        }
        const bool stays = !EBSE_PREDICTS_INPUTS || ebse_get_bits(frames[at].data, reader.at, 1);
        for (const ebse_field *field = first; field < reader.end; field++) {
            const int i = field->index - INPUTS_AT;
            held[i] = stays || field->is_measured ? expected[i] : NO_VALUE;
        }
    }
}

/* What our inputs differed from the expected ones. Beyond its threshold, that is a remainder. */
static void find_untold(const ebse_node *node, ebse_cursor *cursor, const ebse_real *expected,
                        ebse_real *untold) {
    const ebse_tick tick = cursor->state.tick;
    for (int place = 0; place < EBSE_OWN_INPUTS; place++) {
        const ebse_real applied = RECORD(node, tick)->applied[place];
        untold[place] = isnan(applied) ? 0 : applied - expected[ebse_own_inputs[place] - INPUTS_AT];
    }
    for (int i = 0; !EBSE_BUDGET && i < EBSE_INPUT_GROUPS; i++) {
        const ebse_group *group = &ebse_input_groups[i];
        const ebse_real excess = ebse_excess(group, untold, ebse_part_kept(node, tick));
        cursor->overshoot += excess > 0 ? group->gain * excess : 0;
    }
}

/* z = (I - L C) (A z + B untold) + L innovations, as one product. `terms` has the untold inputs. */
static void grow_share(const ebse_node *node, ebse_cursor *cursor, ebse_real *terms) {
    ebse_real *share = cursor->state.share;
    ebse_innovations(node, cursor, &terms[INNOVATIONS_AT]);
    for (int i = INNOVATIONS_AT; i < UNTOLD_AT; i++) {
        terms[i] = isnan(terms[i]) ? 0 : terms[i];
    }
    for (int i = 0; i < INNOVATIONS_AT; i++) {
        terms[i] = kept_finite(share[i]);
        share[i] = 0;
    }
    add_product(gain_at(cursor->state.tick), terms, share);
}

/* From a tick's estimate to the next tick's prediction. */
void ebse_predict(ebse_node *node, ebse_cursor *cursor) {
    ebse_state *state = &cursor->state;
    ebse_real previous[EBSE_PLACES ? EBSE_OUTPUTS : 1] = {0};
    ebse_real terms[EBSE_SOME(UNTOLD_AT + EBSE_OWN_INPUTS)];
    for (int place = 0; place < EBSE_OWN_INPUTS; place++) {
        terms[UNTOLD_AT + place] = 0;
    }
    if (EBSE_PLACES) {
        add_product(&ebse_c, state->values, previous);
    }
    cursor->overshoot = 0;
    if (state->tick >= 0) {
        ebse_real expected[EBSE_SOME(EBSE_INPUTS)];
        expect_inputs(node, state, expected);
        find_untold(node, cursor, expected, &terms[UNTOLD_AT]);
        propagate(state->values, expected);
    }
    state->tick++;
    memset(cursor->predicted, 0, sizeof cursor->predicted);
    add_product(&ebse_c, state->values, cursor->predicted);
    if (EBSE_SETPOINTS || EBSE_LATCH) {
        ebse_advance_setpoints(node, cursor, previous);
    }
    if (EBSE_BUDGET) {
        grow_share(node, cursor, terms);
    }
}

static void add_corrections(const ebse_node *node, ebse_state *state) {
    const ebse_stored *frames = node->history.frames;
    for (uint16_t at = RECORD(node, state->tick)->first; at != NO_FRAME; at = frames[at].next) {
        const ebse_message *message = &ebse_messages[frames[at].message];
        ebse_reader reader = ebse_read(frames[at].message, frames[at].data);
        while (message->kind == CORRECTION && reader.field < reader.end) {
            const ebse_field *field = reader.field;
            const ebse_real change = message->factor * field->scale *
                                     (ebse_real)ebse_next(&reader, frames[at].data, true);
            state->values[field->index] += change;
            state->share[EBSE_BUDGET ? field->index : 0] -=
                message->sender == EBSE_RANK ? change : 0;
        }
    }
}

/* A group of ours that was not sent must have been within its threshold. */
static void add_measurements(const ebse_node *node, ebse_cursor *cursor) {
    const ebse_tick tick = cursor->state.tick;
    const ebse_stored *frames = node->history.frames;
    ebse_real innovations[EBSE_OUTPUTS] = {0};
    ebse_real unsent[EBSE_SOME(EBSE_READINGS)] = {0};
    for (uint16_t at = RECORD(node, tick)->first; at != NO_FRAME; at = frames[at].next) {
        const int number = frames[at].message;
        ebse_reader reader = ebse_read(number, frames[at].data);
        const bool counts =
            ebse_messages[number].kind == MEASUREMENT && ebse_history_is_whole(node, tick, number);
        while (counts && reader.field < reader.end) {
            const int i = reader.field->index;
            const ebse_real value = ebse_deviation(i, ebse_next(&reader, frames[at].data, false));
            innovations[i] = ebse_short_way(i, value - cursor->predicted[i]);
        }
    }
    add_product(gain_at(tick), innovations, cursor->state.values);
    ebse_innovations(node, cursor, unsent);
    for (int place = 0; place < EBSE_READINGS; place++) {
        unsent[place] = innovations[ebse_own_outputs[place]] == 0 ? unsent[place] : NO_VALUE;
    }
    for (int i = 0; i < EBSE_SENSOR_GROUPS; i++) {
        const ebse_real excess =
            ebse_excess(&ebse_sensor_groups[i], unsent, ebse_part_kept(node, tick));
        cursor->overshoot += excess > 0 ? ebse_sensor_groups[i].gain * excess : 0;
    }
}

/* For the heartbeats of the tick that is EBSE_CHECK_LAG_TICKS later. Held inputs have no part. */
static void note_check_value(const ebse_state *state, ebse_record *record) {
    const int32_t stamp =
        (int32_t)(((uint32_t)(state->tick + EBSE_CHECK_LAG_TICKS) & 0x3FFFU) % 257);
    ebse_real sum = 0;
    ebse_real size = 0;
    for (int32_t j = 1; j <= EBSE_VALUES - EBSE_INPUTS; j++) {
        const int i = (int)(j <= EBSE_ORDER ? j - 1 : j - 1 + EBSE_INPUTS);
        const ebse_real units = state->values[i] * ebse_per_check_unit[j - 1];
        sum += (ebse_real)(j * (stamp + j) % 257 - 128) * units;
        size += MATH(fabs)(units);
    }
    sum /= 128;
    if (MATH(fabs)(sum) > LARGEST_CHECK) {
        sum -= 65536 * MATH(rint)(sum / 65536);
    }
    sum = ebse_clamp(sum + (sum < 0 ? REAL(-0.5) : REAL(0.5)), -LARGEST_CHECK, LARGEST_CHECK);
    record->check = (uint16_t)(int32_t)sum;
    record->slack = (uint16_t)(2 + ebse_clamp(REAL(1e-6) * size, 0, 512));
}

/* From a tick's prediction to its estimate. */
void ebse_correct(ebse_node *node, ebse_cursor *cursor) {
    ebse_record *record = RECORD(node, cursor->state.tick);
    if (EBSE_BUDGET) {
        add_corrections(node, &cursor->state);
    } else {
        add_measurements(node, cursor);
    }
    if (cursor->overshoot > record->counted) {
        ebse_account_add(node, cursor->overshoot - record->counted);
        record->counted = cursor->overshoot;
    }
    ebse_reset_visit(node, &cursor->state);
    note_check_value(&cursor->state, record);
}
