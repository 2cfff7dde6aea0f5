import { EngineError } from '../config/errors.js';
import type { Logger } from '../config/logger.js';

/** The manager's queue can be full during a boot, and a lost READY fails the unit. */
const SEND_TIMEOUT_SECONDS = 5;

/** Tells systemd of a new state, as sd_notify does, if it listens. A failure is logged, and the daemon carries on. */
export async function notifyServiceManager(state: 'READY' | 'STOPPING', logger: Logger): Promise<void> {
  const socket = process.env.NOTIFY_SOCKET;
  if (!socket) return;
  if (!/^[/@]./.test(socket)) {
    logger.warn(
      { socket },
      'NOTIFY_SOCKET is ignored: it must be an absolute path, or @ and an abstract name',
    );
    return;
  }
  const { datagrams } = await import('../native/notify.js');
  const name = Buffer.from(socket.replace(/^@/, '\0'));
  const outcome = datagrams.sendDatagram(name, Buffer.from(`${state}=1\n`), SEND_TIMEOUT_SECONDS);
  if (outcome >= 0) return;
  logger.warn({ socket }, EngineError.fromErrno(outcome, `Cannot send ${state} to NOTIFY_SOCKET`).message);
}
