/* The headers from which build.rs generates the bindings. */
#define _GNU_SOURCE

#include <spdk/accel.h>
#include <spdk/bdev.h>
#include <spdk/bdev_module.h>
#include <spdk/env.h>
#include <spdk/event.h>
#include <spdk/keyring_module.h>
#include <spdk/log.h>
#include <spdk/nvme.h>
#include <spdk/nvme_zns.h>
#include <spdk/nvmf.h>
#include <spdk/nvmf_cmd.h>
#include <spdk/nvmf_transport.h>
#include <spdk/sock.h>
#include <spdk/thread.h>

/* Part of DPDK's stable ABI. SPDK's pkg-config files do not say where DPDK's headers are. */
int rte_openlog_stream(FILE *stream);
const char *rte_eal_get_runtime_dir(void);
