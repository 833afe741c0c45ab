/* What we send of our readings and our inputs, under the paper's rule and under the budget rule. */

#include "ebse_internal.h"

#define SENT_FROM REAL(0.75) /* of a budget, on an overbooked bus */
/* Our estimate is the others' only up to rounding, so we leave them that much room. */
#define PART_USED REAL(0.99)

/* Of our thresholds, at that tick. */
ebse_real ebse_part_kept(const ebse_node *node, ebse_tick tick) {
    return 1 - (ebse_real)RECORD(node, tick)->tightening / 255;
}

/* By how much a group's norm is over its threshold. NAN if it has no values. */
ebse_real ebse_excess(const ebse_group *group, const ebse_real *differences, ebse_real kept) {
    ebse_real squares = 0;
    if (!EBSE_WIDE_GROUPS) { /* then sqrt need not be linked */
        return MATH(fabs)(differences[group->members.first]) - group->threshold * kept;
    }
    for (int i = group->members.first; i < group->members.first + group->members.count; i++) {
        squares += differences[i] * differences[i];
    }
    return MATH(sqrt)(squares) - group->threshold * kept;
}

/* Of our own readings. NAN where there is none. */
void ebse_innovations(const ebse_node *node, const ebse_cursor *cursor, ebse_real *innovations) {
    const ebse_record *record = RECORD(node, cursor->state.tick);
    for (int place = 0; place < EBSE_READINGS; place++) {
        const int i = ebse_own_outputs[place];
        innovations[place] = ebse_short_way(i, record->readings[place] - cursor->predicted[i]);
    }
}

bool ebse_is_over_budget(const ebse_real *share, ebse_real kept) {
    const ebse_real part = kept * PART_USED;
    for (int i = 0; EBSE_BUDGET && i < EBSE_ORDER; i++) {
        if (MATH(fabs)(share[i]) >= ebse_limits[i] * part) {
            return true;
        }
    }
    return false;
}

/* `values` follow `channels`, which are our own outputs or inputs. */
static void send_values(ebse_node *node, ebse_tick tick, int number, const uint16_t *channels,
                        const ebse_real *values, bool is_held) {
    uint8_t data[EBSE_FRAME_BYTES] = {0};
    ebse_reader reader = ebse_read(number, data);
    for (; reader.field < reader.end; reader.at += reader.field->bits, reader.field++) {
        int place = 0;
        while (channels[place] != reader.field->index) {
            place++;
        }
        const int32_t raw = ebse_raw(channels[place], values[place]);
        ebse_put_bits(data, reader.at, reader.field->bits, (uint32_t)raw);
    }
    ebse_put_bits(data, reader.at, 1, is_held);
    ebse_outbox_push(node, tick, number, data);
}

/* The fullest messages come first, and the parts of a wide group follow each other. */
static bool is_chosen(const ebse_choice *choice, uint32_t *groups) {
    const ebse_span parts = ebse_messages[choice->message].parts;
    const bool fits = (choice->groups & ~*groups) == 0;
    if (fits && (!parts.count || choice->message == parts.first + parts.count - 1)) {
        *groups &= ~choice->groups;
    }
    return fits;
}

static void send_measurements(ebse_node *node, ebse_real kept) {
    ebse_real innovations[EBSE_SOME(EBSE_READINGS)] = {0};
    uint32_t groups = 0;
    ebse_innovations(node, &node->history.current, innovations);
    for (int i = 0; i < EBSE_SENSOR_GROUPS; i++) {
        groups |= (uint32_t)(ebse_excess(&ebse_sensor_groups[i], innovations, kept) >= 0) << i;
    }
    for (int i = 0; groups && i < EBSE_AFTER_SAMPLE; i++) {
        if (is_chosen(&ebse_after_sample[i], &groups)) {
            send_values(node, node->tick, ebse_after_sample[i].message, ebse_own_outputs,
                        RECORD(node, node->tick)->readings, false);
        }
    }
}

static ebse_real largest_digit(const ebse_field *field) {
    return (ebse_real)(((int32_t)1 << (field->bits - 1)) - 1);
}

static bool holds(const ebse_message *message, int page, const ebse_real *share) {
    const ebse_span fields = ebse_pages[message->pages.first + page];
    for (int i = fields.first; i < fields.first + fields.count; i++) {
        const ebse_field *field = &ebse_fields[i];
        const ebse_real most = (largest_digit(field) + REAL(0.5)) * message->factor * field->scale;
        if (MATH(fabs)(share[field->index]) >= most) {
            return false;
        }
    }
    return true;
}

/* Move as much of the share into the frame as its digits hold. False if they are all 0. */
static bool fill_digits(int number, uint8_t *data, ebse_real *share) {
    bool any = false;
    ebse_reader reader = ebse_read(number, data);
    for (; reader.field < reader.end; reader.at += reader.field->bits, reader.field++) {
        const ebse_field *field = reader.field;
        const ebse_real most = largest_digit(field);
        const ebse_real scale = ebse_messages[number].factor * field->scale;
        const ebse_real digit = MATH(rint)(ebse_clamp(share[field->index] / scale, -most, most));
        ebse_put_bits(data, reader.at, field->bits, (uint32_t)(int32_t)digit);
        share[field->index] -= digit * scale;
        any |= digit != 0;
    }
    return any;
}

/* Our messages go from the finest scale up. What a coarse one leaves is sent at the next finer. */
static void send_corrections(ebse_node *node, ebse_real *share, ebse_real kept) {
    int scale = 0;
    for (int i = 0; i < EBSE_AFTER_SAMPLE - EBSE_CORRECTION_PARTS; i++) {
        const ebse_message *message = &ebse_messages[ebse_after_sample[i].message];
        scale = holds(message, 0, share) ? scale : i / EBSE_CORRECTION_PARTS + 1;
    }
    for (; scale >= 0 && ebse_is_over_budget(share, kept); scale--) {
        for (int part = 0; part < EBSE_CORRECTION_PARTS; part++) {
            const int number = ebse_after_sample[scale * EBSE_CORRECTION_PARTS + part].message;
            uint8_t data[EBSE_FRAME_BYTES] = {0};
            if (fill_digits(number, data, share)) {
                ebse_outbox_push(node, node->tick, number, data);
            }
        }
    }
}

/* The finest page that holds the state that is furthest off, or else its coarsest. */
static int choose_page(const ebse_message *message, const ebse_real *share, const ebse_real *scales,
                       ebse_real *urgency) {
    ebse_real furthest = -1;
    int chosen = 0;
    for (int number = 0; number < message->pages.count; number++) {
        const ebse_span page = ebse_pages[message->pages.first + number];
        for (int i = page.first; i < page.first + page.count; i++) {
            const int state = ebse_fields[i].index;
            const ebse_real off = MATH(fabs)(share[state]) / scales[state];
            *urgency = MAX(*urgency, MATH(fabs)(share[state]) / ebse_limits[state]);
            if (off > furthest || (off == furthest && !holds(message, chosen, share))) {
                furthest = off;
                chosen = number;
            }
        }
    }
    return chosen;
}

/* On an overbooked bus: one frame, under the ID of its urgency. */
static void send_page(ebse_node *node, ebse_real *share, ebse_real kept) {
    ebse_traffic *traffic = &node->traffic;
    const ebse_message *any = &ebse_messages[ebse_after_sample[0].message];
    uint8_t data[EBSE_FRAME_BYTES] = {0};
    ebse_real urgency = 0;
    /* States with no tolerance get every other frame, if they are the further off. */
    traffic->is_odd_frame = !traffic->is_odd_frame;
    const ebse_real *scales = traffic->is_odd_frame ? ebse_sizes : ebse_limits;
    const int page = choose_page(any, share, scales, &urgency);
    const int level = (urgency < 4) + (urgency < REAL(1.5));
    const int number = ebse_after_sample[EBSE_OVERBOOKED ? level : 0].message;
    ebse_put_bits(data, HEADER_BITS + 1, any->page_bits, (uint32_t)page);
    fill_digits(number, data, share);
    traffic->said_more = ebse_is_over_budget(share, kept);
    traffic->sent = node->tick;
    ebse_put_bits(data, HEADER_BITS, 1, traffic->said_more);
    ebse_outbox_push(node, node->tick, number, data);
}

void ebse_trigger(ebse_node *node) {
    const ebse_real kept = ebse_part_kept(node, node->tick);
    const ebse_state *state = &node->history.current.state;
    if (!EBSE_BUDGET) {
        send_measurements(node, kept);
    } else if (ebse_is_over_budget(state->share, EBSE_OVERBOOKED ? kept * SENT_FROM : kept) ||
               node->traffic.said_more) {
        ebse_state left = *state;
        (EBSE_OVERBOOKED ? send_page : send_corrections)(node, left.share, kept);
    }
}

/* Tell the groups that the others would get wrong, and all of them when our mode has changed. */
void ebse_tell_inputs(ebse_node *node, ebse_tick tick) {
    ebse_devices *devices = &node->devices;
    const ebse_real *held = &node->history.current.state.values[EBSE_HELD_AT];
    const bool is_held = devices->is_safe || (devices->input_health & ACTUATOR_FAILED);
    const bool announce = devices->must_tell || devices->is_safe != devices->told_safe;
    ebse_real untold[EBSE_SOME(EBSE_OWN_INPUTS)] = {0};
    uint32_t groups = 0;
    for (int place = 0; place < EBSE_OWN_INPUTS; place++) {
        const ebse_real known = held[ebse_own_inputs[place] - INPUTS_AT];
        const bool is_predicted = place < EBSE_COMMANDS && isnan(known);
        untold[place] = devices->applied[place] - (is_predicted ? devices->commands[place] : known);
    }
    for (int i = 0; i < EBSE_INPUT_GROUPS; i++) {
        const ebse_group *group = &ebse_input_groups[i];
        const int first = group->members.first;
        const bool mode_differs = EBSE_PREDICTS_INPUTS && first < EBSE_COMMANDS &&
                                  is_held == (bool)isnan(held[ebse_own_inputs[first] - INPUTS_AT]);
        const ebse_real kept = EBSE_PREDICTS_INPUTS ? 1 : ebse_part_kept(node, tick);
        groups |= (uint32_t)(announce || mode_differs || ebse_excess(group, untold, kept) >= 0)
                  << i;
    }
    for (int i = 0; groups && i < EBSE_AFTER_CLOSE; i++) {
        if (is_chosen(&ebse_after_close[i], &groups)) {
            send_values(node, tick, ebse_after_close[i].message, ebse_own_inputs, devices->applied,
                        EBSE_PREDICTS_INPUTS && is_held);
        }
    }
    devices->must_tell = false;
    devices->told_safe = devices->is_safe;
}
