# Runs in the guest, where it can pass a descriptor to the daemon's monitor. Prints the errors that it expects.
import json, os, socket, sys

folder = sys.argv[1]
monitor = socket.socket(socket.AF_UNIX)
monitor.connect('/tmp/qmp.sock')
lines = map(json.loads, monitor.makefile())
events = []

def attempt(command, arguments={}, fds=[]):
    socket.send_fds(monitor, [json.dumps({'execute': command, 'arguments': arguments}).encode()], fds)
    for line in lines:
        if 'event' in line: events.append(line)
        elif 'QMP' not in line: return line.get('error', {}).get('desc')

def execute(*words):
    error = attempt(*words)
    if error: sys.exit(error)

def event(name):
    while True:
        line = events.pop(0) if events else next(lines)
        if line.get('event') == name: return line['data']

def copy(source, target):
    execute('blockdev-backup', {'job-id': 'copy', 'device': source, 'target': target, 'sync': 'full'})
    error = event('BLOCK_JOB_COMPLETED').get('error')
    if error: sys.exit(error)

def vdpa(name, path): return {'driver': 'virtio-blk-vhost-vdpa', 'node-name': name, 'path': path}

execute('qmp_capabilities')
for name in 'source', 'result':
    execute('blockdev-add', {'driver': 'file', 'node-name': name, 'filename': f'{folder}/{name}'})
execute('add-fd', {'fdset-id': 1}, [os.open('/dev/vhost-vdpa-1', os.O_RDWR)])
execute('blockdev-add', vdpa('by-path', '/dev/vhost-vdpa-0'))
execute('blockdev-add', vdpa('by-fdset', '/dev/fdset/1'))
refusals = [attempt('blockdev-add', vdpa('again', path)) for path in ('/dev/vhost-vdpa-0', '/dev/fdset/1')]
copy('source', 'by-path')
execute('blockdev-del', {'node-name': 'by-fdset'})
execute('blockdev-add', vdpa('by-fdset', '/dev/fdset/1'))
copy('by-path', 'by-fdset')
execute('x-kill-iothread', {'id': '#pool0'})
reloaded = event('IOTHREAD_RESTARTED')['reloaded-nodes']
copy('by-fdset', 'result')
execute('quit')
print(json.dumps({'refusals': refusals, 'reloaded': reloaded}))
