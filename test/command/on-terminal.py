# Runs a command on a paused terminal that it may not open by name, as under `sudo -u`. A line of input resumes it.
import os
import pty
import subprocess
import sys
import termios
import threading

master, slave = pty.openpty()
os.chmod(os.ttyname(slave), 0)
termios.tcflow(slave, termios.TCOOFF)
# Root can open anything, unless it gives up that right.
as_mortal = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
child = subprocess.Popen(as_mortal + sys.argv[1:], stdin=subprocess.DEVNULL, stdout=slave, stderr=slave)


def copy_output():
    while True:
        os.write(1, os.read(master, 65536))


threading.Thread(target=copy_output, daemon=True).start()
for _ in sys.stdin:
    termios.tcflow(slave, termios.TCOON)
child.kill()
