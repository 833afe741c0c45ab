/* A node of an ebse-can network, for a microcontroller. This header is its manual.
 *
 * The node is a follower. It does all that an agent on a Linux board does, but it never leads. One
 * Linux board at least must run as the time master, and without one the node goes safe.
 *
 * `ebse-can firmware NET --agent NAME --out DIR` writes this library, and that agent's constants in
 * ebse_network.h and ebse_network.c. Compile every .c file of that folder as C99. Write them anew
 * whenever the network file changes. Do not use -ffast-math, as NaN stands for "no value" here.
 *
 * The library has no heap, no I/O and no global state. You give it the time, the frames and the
 * readings, all from one thread or from interrupts of one priority:
 *
 *     static ebse_node node;
 *     ebse_real readings[EBSE_SOME(EBSE_READINGS)], inputs[EBSE_SOME(EBSE_OWN_INPUTS)];
 *
 *     ebse_start(&node, micros(), random16(), MAILBOXES);
 *     for (;;) {
 *         while (a frame has come) ebse_receive(&node, &frame, when it came);
 *         while (a frame of ours has left) ebse_sent(&node, &frame, when it left);
 *         switch (ebse_poll(&node, micros())) {
 *         case EBSE_SAMPLE:
 *             read_sensors(readings);
 *             ebse_sample(&node, readings);
 *             break;
 *         case EBSE_ACT:
 *             ebse_command(&node, inputs);
 *             write_actuators(inputs);
 *             ebse_applied(&node, inputs);
 *             break;
 *         case EBSE_IDLE:
 *             break;
 *         }
 *         ebse_transmit(&node, put_in_mailbox, NULL);
 *         sleep until ebse_deadline(&node), or until a frame comes or leaves;
 *     }
 *
 * A node that hangs writes no safe values, so feed a hardware watchdog from this loop.
 *
 * Times are microseconds of a free-running counter that wraps after all 32 bits. At any other jump
 * the node goes safe and joins anew. The counter needs a crystal: the node follows a rate that is
 * off by up to 500 ppm. Values are absolute, in the units of the network file. ebse_network.h names
 * each place in the arrays. */

#ifndef EBSE_H
#define EBSE_H

#include <stdbool.h>
#include <stdint.h>

#include "ebse_network.h"

#ifdef __cplusplus
extern "C" {
#endif

/* C has no empty arrays. */
#define EBSE_SOME(count) ((count) > 0 ? (count) : 1)

#if EBSE_DOUBLE
typedef double ebse_real;
#else
typedef float ebse_real;
#endif

/* Tick k starts at k / rate_hz on the network's clock. */
typedef int64_t ebse_tick;

/* A data frame. Its ID has 29 bits if EBSE_EXTENDED_IDS. It is CAN FD if EBSE_FD, with a bit rate
 * switch if there is an EBSE_DATA_BITRATE. Pass on no remote frame, and none of the other ID
 * format. Other equipment's IDs are ignored. */
typedef struct {
    uint32_t id;
    uint8_t length;
    uint8_t data[EBSE_FRAME_BYTES];
} ebse_frame;

/* All of the node's memory. Its fields are private. */
typedef struct ebse_node ebse_node;

typedef enum {
    EBSE_IDLE,
    EBSE_SAMPLE, /* read the sensors now, and call ebse_sample */
    EBSE_ACT     /* call ebse_command, write the actuators, and call ebse_applied */
} ebse_duty;

/* Why the guarantee does not hold, or control does not run. The product's manual explains each
 * under "The status". With those of the first group, the estimate is not fit to control with. */
enum {
    EBSE_JOINING = 0x1,
    EBSE_BUS_DOWN = 0x2,
    EBSE_CLOCK_UNSYNCHRONIZED = 0x4, /* also when there is no master */
    EBSE_PEER_LOST = 0x8,
    EBSE_PEER_UNHEARD = 0x10,
    EBSE_SENSOR_FAILED = 0x20,
    EBSE_SENSOR_OUT_OF_RANGE = 0x40,
    EBSE_ACTUATOR_FAILED = 0x80,
    EBSE_OFFSET_TOO_LARGE = 0x100,
    EBSE_KEPT_OUT = 0x200, /* the others have another network file, or a node has our ID */

    EBSE_FRAMES_MISSING = 0x400,
    EBSE_ESTIMATES_DIFFER = 0x800,
    EBSE_SETTLING = 0x1000,
    EBSE_WINDOW_TOO_SHORT = 0x2000,
    EBSE_CONGESTED = 0x4000,
    EBSE_CATCHING_UP = 0x8000,

    /* With safety.latch. These say nothing against the estimate. */
    EBSE_NOT_STARTED = 0x10000,
    EBSE_STOPPED = 0x20000,
    EBSE_STOPPED_BY_FAULT = 0x40000
};

/* Begin to listen. `random` should differ from chip to chip, as a part of its serial number does.
 *
 * `mailboxes` is how many frames may wait in your controller at once, from 1 to 8. Frames that
 * overtake each other there do no harm, but the others take that for loss and send more. So give 1,
 * unless the controller sends in the order that it was given. */
void ebse_start(ebse_node *node, uint32_t now_us, uint16_t random, int mailboxes);

/* Take another node's frame. Frames may come in any order. `stamp_us` is when it ended. The time in
 * the receive interrupt will do, or in a loop that looks every 200 us. */
void ebse_receive(ebse_node *node, const ebse_frame *frame, uint32_t stamp_us);

/* A frame of ours has been acknowledged on the wire. Without this, the bus counts as down. */
void ebse_sent(ebse_node *node, const ebse_frame *frame, uint32_t stamp_us);

/* Optional: say whether the controller is on the bus, so that bus-off shows at once. */
void ebse_set_link(ebse_node *node, bool up);

/* Say what is due. Call it at the deadline, or as often as you like. */
ebse_duty ebse_poll(ebse_node *node, uint32_t now_us);

/* When ebse_poll is next needed. That is at most half a second away. */
uint32_t ebse_deadline(const ebse_node *node);

/* Whether this tick uses that reading. A group with `every` is not read on all ticks. */
bool ebse_is_due(const ebse_node *node, int reading);

/* Give this tick's EBSE_READINGS readings. NAN stands for a sensor that has failed. Do not wait
 * for a slow sensor here, as the frames must be out within the window. */
void ebse_sample(ebse_node *node, const ebse_real *readings);

/* Close the tick, and get the EBSE_COMMANDS values to apply. They are the safe values until the
 * estimate is trusted, when it has not been for safety.after_s, and while control is stopped. */
void ebse_command(ebse_node *node, ebse_real *inputs);

/* Say what the EBSE_OWN_INPUTS inputs really are now: first those that you drive, and then those
 * that you measure. NAN stands for an actuator or a sensor that has failed. */
void ebse_applied(ebse_node *node, const ebse_real *inputs);

/* Hand a frame to the controller without waiting. Return false if it has no room. */
typedef bool (*ebse_send)(void *context, const ebse_frame *frame);

/* Send what is waiting. If this returns true, call it again as soon as a frame has left. */
bool ebse_transmit(ebse_node *node, ebse_send send, void *context);

/* Before you stop on purpose: get the safe values, which the others are told that you apply. Then
 * go on with ebse_sent and ebse_transmit alone, until that returns false or your patience ends.
 * The last frames are then in your controller, so let them leave. ebse_start begins anew. */
void ebse_leave(ebse_node *node, ebse_real *inputs);

/* The rest tell how things stood at the last ebse_command. */

/* Get the EBSE_STATES estimated states and their tick. False if there is no estimate. */
bool ebse_estimate(const ebse_node *node, ebse_real *states, ebse_tick *tick);

/* Get the EBSE_SETPOINTS set-points, as far as their ramps have come. False as above. */
bool ebse_setpoints(const ebse_node *node, ebse_real *values);

/* All faults together, and those that are about one agent. */
uint32_t ebse_faults(const ebse_node *node);
uint32_t ebse_faults_of(const ebse_node *node, int agent);

/* As far as the node knows, its estimate is within the bound of the centralized one. */
bool ebse_is_guaranteed(const ebse_node *node);

/* The estimate is fit to control with. */
bool ebse_is_trusted(const ebse_node *node);

#include "ebse_state.h"

#ifdef __cplusplus
}
#endif

#endif
