/* SPDX-License-Identifier: GPL-2.0 */
#ifndef SLIM_DEVICE_H
#define SLIM_DEVICE_H

int slim_device_init(void);
void slim_device_exit(void);

#endif
