% A console script that spinstop starts and stops. Put your own hardware calls in place of the marked lines.
% First: spinstop sender --write SpinstopSender.m. The instrument's table needs listen = true.

fid = struct('shape', 1024, 'dwell_s', 100e-6, 'spectrometer_mhz', 2.15, 'phase_cycle', 4, 'repetition_s', 0.05);
time_s = (0:1023) * fid.dwell_s;
sender = SpinstopSender('127.0.0.1', 7421, fid);
try
  while sender.waitForRun()
    while sender.nextScan()
      phase = 1i ^ mod(sender.scan, 4);
      % Your scan with this pulse phase goes here. This one is a weak line at +400 Hz in noise.
      recorded = 0.15 * phase * exp((2i * pi * 400 - pi * 30) * time_s) + complex(randn(1, 1024), randn(1, 1024));
      sender.send(recorded / phase);
      sender.wait(fid.repetition_s);
    end
  end
catch fault
  sender.close(fault.message);
  rethrow(fault);
end
