/* What the ports need of your board. ebse_network.h names each place in the arrays. */

#ifndef BOARD_H
#define BOARD_H

#include "ebse.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Fill in the EBSE_READINGS readings. Give NAN for a sensor that has failed. */
void board_read(ebse_real *readings);

/* Apply the first EBSE_COMMANDS inputs. Put NAN in place of one whose actuator has failed, and
 * fill in the measured inputs that follow. `node` tells the estimate and the status. */
void board_write(ebse_real *inputs, const ebse_node *node);

#ifdef __cplusplus
}
#endif

#endif
