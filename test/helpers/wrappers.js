// Command lines that change the surroundings and then execute their arguments.

const blockSystemCall = (number) => `
import ctypes, os, struct, sys
LOAD, JUMP_IF_EQUAL, RETURN, BLOCKED, FAIL_WITH_EPERM, ALLOW = 0x20, 0x15, 6, ${number}, 0x50001, 0x7fff0000
steps = [(LOAD, 0, 0, 0), (JUMP_IF_EQUAL, 0, 1, BLOCKED), (RETURN, 0, 0, FAIL_WITH_EPERM), (RETURN, 0, 0, ALLOW)]
code = ctypes.create_string_buffer(b''.join(struct.pack('HBBI', *step) for step in steps))
assert ctypes.CDLL(None).prctl(22, 2, struct.pack('HP', len(steps), ctypes.addressof(code)), 0, 0) == 0
os.execvp(sys.argv[1], sys.argv[1:])
`;

/** Refuses io_uring_setup, as Docker's default seccomp profile does. */
export const withoutIoUring = ['/usr/bin/python3', '-c', blockSystemCall(425)];

/** Refuses io_setup. */
export const withoutAio = ['/usr/bin/python3', '-c', blockSystemCall(process.arch === 'x64' ? 206 : 0)];

/** Runs a shell script, with `values` as $1 and so on, in a mount namespace of its own. */
export function inMountNamespace(script, ...values) {
  return ['unshare', '--mount', 'sh', '-ec', `${script}\nshift ${values.length}\nexec "$@"`, 'sh', ...values];
}

export const NOBODY = 65534;
export const asNobody = ['setpriv', `--reuid=${NOBODY}`, `--regid=${NOBODY}`, '--clear-groups'];
