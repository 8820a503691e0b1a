classdef SpinstopSender < handle
  % SPINSTOPSENDER Connects a console script in MATLAB or Octave to spinstop.
  %
  %   fid = struct('shape', 1024, 'dwell_s', 100e-6, 'spectrometer_mhz', 2.15, ...
  %                'phase_cycle', 4, 'repetition_s', 2);
  %   sender = SpinstopSender('127.0.0.1', 7421, fid);
  %   while sender.waitForRun()              % waits for spinstop to start one
  %     while sender.nextScan()              % ends with a phase cycle when told to stop
  %       sender.send(acquire(sender.scan)); % one complex scan; sender.scan counts from 0
  %       sender.wait(2);                    % in place of pause, so that the link stays open
  %     end
  %   end
  %
  % The sender calls spinstop, so the instrument's table there needs listen = true. The link is served
  % only inside these methods: set that table's timeout_s above the longest call of your own.
  %
  % Send single scans with the receiver phase applied. A line above the carrier must turn as
  % exp(+2i*pi*f*t). An echo train is a matrix with one echo in each row.
  %
  % Options follow the acquisition, as pairs of a name and a value:
  %   'secret'           At least 16 characters, the same as spinstop's.
  %   'parameters'       A struct of what a request may set, each as [lowest, highest].
  %   'retune'           A function that sets the carrier of transmitter and receiver, given in MHz.
  %   'retune_range_hz'  The furthest that it is ever asked to go from spectrometer_mhz.
  %   'abandon_s'        The run stops if spinstop is not heard for this long. The default is 300.
  %
  % This file speaks version 1 of the wire protocol, which spinstop's docs/reference/protocol.md describes. It needs
  % no MATLAB toolbox. Octave needs version 7 and its package instrument-control.
  % It has been tested in Octave, and not yet in MATLAB.

  properties (SetAccess = private)
    runId = '';           % The run's name in spinstop.
    sample = '';          % The name that the request gave. It is a user's text: never evaluate it.
    parameters = struct(); % What the request has set, each within its declared range.
    acquisition = [];     % What each transient of this run must look like.
    scan = -1;            % The number of the present scan, from 0.
    carrierOffsetHz = 0;  % How far the carrier is above spectrometer_mhz.
  end

  properties (Access = private)
    host; port; describe; options;
    % The run. kept{k} is the payload of transient stored + k - 1, recorded at keptOffsets(k).
    state = 'idle'; attempt = ''; detail = ''; stopCause = ''; most = Inf;
    stored = 0; kept = {}; keptOffsets = []; wantedOffsetHz = 0; wantedAt = -Inf; endHeard = false;
    % The link. expected is the number of the daemon's next frame, or -1 while a hello is awaited.
    link = []; linked = false; incoming = zeros(1, 0, 'uint8'); number = 0; expected = -1;
    trusted = false; nonces = ''; acceptsBandwidth = false; told = ''; nextIndex = -1; sentOffsetHz = 0;
    began; heardAt = 0; sentAt = 0; triedAt = -Inf;
  end

  properties (Constant, Access = private)
    % These values are the protocol's.
    HELLO = 1; CONFIGURE = 2; START = 3; TRANSIENT = 4; STOP = 5; STATUS = 6; HEARTBEAT = 7;
    ERROR = 8; CARRIER = 9; MAGIC = uint8([165, 83, 80, 78]);
  end

  methods
    function self = SpinstopSender(host, port, acquisition, varargin)
      % ACQUISITION is a struct with the fields of docs/reference/protocol.md, or a function of the requested kind
      % ('' if none) and parameters that gives one.
      self.options = struct('secret', '', 'parameters', struct(), 'retune', [], ...
                            'retune_range_hz', 0, 'abandon_s', 300);
      for k = 1:2:numel(varargin)
        if ~isfield(self.options, varargin{k}) || k == numel(varargin)
          error('spinstop:option', 'The options are %s, each with a value.', ...
                strjoin(fieldnames(self.options)', ', '));
        end
        self.options.(varargin{k}) = varargin{k + 1};
      end
      self.options.secret = char(self.options.secret);
      if ~isempty(self.options.secret) && numel(self.options.secret) < 16
        error('spinstop:option', 'The shared secret needs at least 16 characters.');
      end
      if isempty(self.options.retune) == (self.options.retune_range_hz > 0)
        error('spinstop:option', 'Give both retune and a positive retune_range_hz, or neither.');
      end
      if isstruct(acquisition)
        completed(acquisition);
      end
      if exist('OCTAVE_VERSION', 'builtin')
        pkg('load', 'instrument-control');
      end
      self.host = host;
      self.port = port;
      self.describe = acquisition;
      self.began = tic;
    end

    function started = waitForRun(self, limitS)
      % Ends the run before, and waits until spinstop starts one. Gives false if LIMITS seconds pass first.
      if nargin < 2
        limitS = Inf;
      end
      if ~strcmp(self.state, 'waiting')
        self.finish('');
      end
      deadline = self.elapsed() + limitS;
      while ~strcmp(self.state, 'waiting') && self.elapsed() < deadline
        self.wait(0.02);
      end
      started = strcmp(self.state, 'waiting');
      if started
        self.state = 'running';
        self.detail = '';
        self.scan = -1;
        self.serve();
      end
    end

    function more = nextScan(self)
      % Whether to make another scan. Between phase cycles it ends the run or moves the carrier.
      self.serve();
      if self.scanning() && mod(self.scan + 1, self.acquisition.phase_cycle) == 0
        self.catchUp();
        if strcmp(self.state, 'stopping') || self.count() >= self.most
          self.finish('');
        else
          self.moveCarrier();
        end
      end
      more = self.scanning();
      self.scan = self.scan + more;
    end

    function send(self, transient)
      % Hands over one transient, which is kept until spinstop has stored it.
      if ~self.scanning()
        error('spinstop:ended', 'This run has ended.');
      end
      shape = self.acquisition.shape;
      fits = isequal(size(transient), shape) || (isscalar(shape) && isvector(transient) && numel(transient) == shape);
      if ~isfloat(transient) || ~fits || (isreal(transient) && any(transient(:)))
        error('spinstop:transient', 'A transient must be complex with size %s, and this one is %s %s.', ...
              mat2str(shape), realOrComplex(transient), mat2str(size(transient)));
      end
      values = reshape(permute(transient, ndims(transient):-1:1), 1, []);
      bytes = typecast(reshape([real(values); imag(values)], 1, []), 'uint8');
      self.kept{end + 1} = [typecast(uint64([self.count(), numel(bytes) / numel(values)]), 'uint8'), bytes];
      self.keptOffsets(end + 1) = self.carrierOffsetHz;
      if numel(self.kept) * numel(bytes) > 2^30
        self.finish('it stopped because 1 GiB of transients had not been collected');
      end
      self.serve();
    end

    function wait(self, seconds)
      % Pauses, and serves the link meanwhile.
      deadline = self.elapsed() + seconds;
      self.serve();
      while self.elapsed() < deadline
        pause(max(0, min(0.02, deadline - self.elapsed())));
        self.serve();
      end
    end

    function close(self, failure)
      % Ends the run, as failed if the text FAILURE is given, and waits for spinstop to store what is left.
      if nargin < 2
        failure = '';
      end
      self.finish(char(failure));
      deadline = self.elapsed() + self.options.abandon_s;
      while self.elapsed() < deadline && (~isempty(self.kept) || (self.attended() && ~self.endHeard))
        self.wait(0.02);
      end
      if ~isempty(self.kept)
        warning('spinstop:unstored', 'spinstop has not stored the last %d transients.', numel(self.kept));
      end
      self.hangUp();
    end
  end

  methods (Access = private)
    function seconds = elapsed(self)
      seconds = toc(self.began);
    end

    function n = count(self)
      n = self.stored + numel(self.kept);
    end

    function yes = scanning(self)
      yes = any(strcmp(self.state, {'running', 'stopping'}));
    end

    function yes = attended(self)
      yes = self.elapsed() - self.wantedAt < 5;
    end

    function stop(self, cause)
      % With a cause, the run counts as failed once its phase cycle is finished.
      if strcmp(self.state, 'waiting')
        self.finish(cause);
      elseif strcmp(self.state, 'running')
        self.state = 'stopping';
        self.stopCause = cause;
      end
    end

    function finish(self, failure)
      if self.scanning() || strcmp(self.state, 'waiting')
        self.detail = failure;
        if isempty(failure)
          self.detail = self.stopCause;
        end
        self.state = 'ended';
        if ~isempty(self.detail)
          self.state = 'failed';
        end
        try
          self.speak();
        catch
          self.hangUp();
        end
      end
    end

    function moveCarrier(self)
      % At the first scan the carrier is always set, as an earlier run may have left it elsewhere.
      range = self.options.retune_range_hz;
      offset = min(max(self.wantedOffsetHz, -range), range);
      if range > 0 && (self.scan < 0 || offset ~= self.carrierOffsetHz)
        feval(self.options.retune, self.acquisition.spectrometer_mhz + offset / 1e6);
        self.carrierOffsetHz = offset;
      end
    end

    function catchUp(self)
      % A long scan has cost the link. A new one must be greeted, or a stop would never be heard.
      deadline = self.elapsed() + 2;
      while self.linked && self.nextIndex < 0 && self.elapsed() < deadline
        self.wait(0.005);
      end
      if self.elapsed() - self.wantedAt > self.options.abandon_s
        self.stop(sprintf('it heard nothing from the daemon for %g s', self.options.abandon_s));
      end
    end

    function serve(self)
      % Reads, answers and writes what it can. The daemon speaks every second, and gives up after five.
      if self.linked && self.elapsed() - self.sentAt > 4.5
        self.hangUp();
      end
      try
        if ~self.linked && self.elapsed() - self.triedAt > 0.1
          self.call();
        end
        if self.linked
          self.listen();
          self.speak();
          if self.elapsed() - self.heardAt > 3
            self.hangUp();
          end
        end
      catch
        self.hangUp();
      end
    end

    function call(self)
      try
        if exist('OCTAVE_VERSION', 'builtin')
          self.link = tcpclient(self.host, self.port, 'Timeout', 2);
        else
          self.link = tcpclient(self.host, self.port, 'Timeout', 5, 'ConnectTimeout', 2);
        end
        self.linked = true;
      catch
        self.linked = false;
      end
      [self.triedAt, self.heardAt, self.sentAt] = deal(self.elapsed());
    end

    function hangUp(self)
      self.link = [];
      self.incoming = zeros(1, 0, 'uint8');
      [self.linked, self.trusted] = deal(false);
      [self.expected, self.nextIndex] = deal(-1);
    end

    function listen(self)
      self.incoming = [self.incoming, reshape(uint8(read(self.link)), 1, [])];
      while numel(self.incoming) >= 28
        words = double(typecast(self.incoming(5:28), 'uint32'));
        if ~isequal(self.incoming(1:4), self.MAGIC) || words(6) ~= checksum(self.incoming(1:24)) || words(4) > 2^18
          error('spinstop:frame', 'The other side sent something that is not a frame.');
        end
        if numel(self.incoming) < 28 + words(4)
          return
        end
        payload = self.incoming(29:28 + words(4));
        self.incoming(1:28 + words(4)) = [];
        if checksum(payload) ~= words(5)
          error('spinstop:frame', 'A frame was damaged.');
        end
        self.hear(words(1), words(2) + 2^32 * words(3), payload);
      end
    end

    function hear(self, kind, number, payload)
      greeting = kind == self.HELLO && number == 0;
      if ~greeting && number ~= self.expected
        if self.expected >= 0
          self.refuse('gap', 'a frame was lost');
        end
        return
      end
      self.expected = number + 1;
      self.heardAt = self.elapsed();
      message = struct();
      if kind <= self.HEARTBEAT && ~isempty(payload)
        message = jsondecode(native2unicode(payload, 'UTF-8'));
      end
      if greeting
        self.greet(message);
      elseif ~self.trusted
        self.authenticate(message);
      else
        self.obey(kind, number, message);
      end
    end

    function greet(self, hello)
      [self.number, self.sentOffsetHz] = deal(0);
      self.nextIndex = -1;
      self.told = '';
      self.acceptsBandwidth = any(strcmp(field(hello, 'accepts', {}), 'bandwidth_hz'));
      self.trusted = isempty(self.options.secret);
      nonce = '';
      if ~self.trusted  % rand gives the same numbers after each start of MATLAB, and tempname does not.
        nonce = hex(sha256(utf8([tempname, sprintf(' %.6f', clock)])));
      end
      self.nonces = [field(hello, 'nonce', ''), ':', nonce];
      self.say(self.HELLO, struct('version', 1, 'echo', field(hello, 'nonce', ''), 'nonce', nonce, ...
               'needs_secret', ~self.trusted, 'name', 'MATLAB script', ...
               'parameters', {fieldnames(self.options.parameters)}, ...
               'retune_range_hz', self.options.retune_range_hz));
      if field(hello, 'version', 0) ~= 1
        self.refuse('version', 'it speaks version 1 only');
      end
    end

    function authenticate(self, message)
      given = char(field(message, 'proof', ''));
      wanted = proof(self.options.secret, ['daemon:', self.nonces]);
      if numel(given) == numel(wanted) && sum(given ~= wanted) == 0
        self.trusted = true;
        self.say(self.HELLO, struct('version', 1, 'proof', proof(self.options.secret, ['instrument:', self.nonces])));
      else
        self.refuse('secret', 'the shared secret is not the same on both sides');
      end
    end

    function refuse(self, code, why)
      self.say(self.ERROR, struct('code', code, 'message', why));
      self.expected = -1;
      self.trusted = false;
    end

    function obey(self, kind, number, message)
      present = ~isempty(self.attempt) && strcmp(field(message, 'attempt', ''), self.attempt);
      reply = struct('reply_to', number);
      if kind == self.HEARTBEAT && present
        self.noteHeartbeat(message);
      elseif kind == self.STOP
        self.stop('');
        self.tell(reply);
      elseif kind == self.START && present  % This starts nothing, and says where to send from.
        self.nextIndex = field(message, 'next', 0);
        self.wantedAt = self.elapsed();
        self.tell(reply);
      elseif kind == self.START || kind == self.CONFIGURE
        [planned, settings, refusal] = self.check(message);
        if kind == self.START && (self.scanning() || strcmp(self.state, 'waiting'))
          refusal = struct('code', 'instrument', 'message', 'it is busy with another run');
        end
        if ~isempty(refusal)
          refusal.reply_to = number;
          self.say(self.ERROR, refusal);
          return
        elseif kind == self.START
          self.begin(message, planned, settings);
        else
          reply.planned = self.described(planned);
        end
        self.tell(reply);
      end
    end

    function [planned, settings, refusal] = check(self, request)
      % The acquisition that a request would give, or the error with which it is refused.
      [planned, refusal] = deal([]);
      settings = field(request, 'parameters', struct());
      if isfield(request, 'repetition_s')
        settings.repetition_s = request.repetition_s;
      end
      for name = fieldnames(settings)'
        where = regexprep(['parameters.', name{1}], '^parameters\.repetition_s$', 'repetition_s');
        range = field(self.options.parameters, name{1}, []);
        if isempty(range)
          refusal = struct('code', 'setting', 'field', where, 'message', 'this instrument cannot set it');
        elseif ~(settings.(name{1}) >= range(1) && settings.(name{1}) <= range(2))
          why = sprintf('must be from %g to %g, not %g', range(1), range(2), settings.(name{1}));
          refusal = struct('code', 'setting', 'field', where, 'message', why);
        end
      end
      if ~isempty(refusal)
        return
      end
      kind = field(request, 'kind', '');
      try
        planned = self.describe;
        if ~isstruct(planned)
          planned = planned(kind, settings);
        end
        planned = completed(planned);
      catch fault
        refusal = struct('code', 'instrument', 'message', fault.message);
        return
      end
      if isfield(settings, 'repetition_s')
        planned.repetition_s = settings.repetition_s;
      end
      if ~isempty(kind) && ~strcmp(kind, planned.kind)
        why = sprintf('this instrument runs %s, not %s', planned.kind, kind);
        refusal = struct('code', 'setting', 'field', 'kind', 'message', why);
      end
    end

    function begin(self, start, planned, settings)
      % A resumed run begins with the transients that are still kept for it.
      first = field(start, 'next', 0);
      if strcmp(start.run, self.runId) && isequal(planned, self.acquisition) && first >= self.stored
        self.release(min(first, self.count()));
      else
        self.release(self.count());
      end
      [self.stored, self.nextIndex] = deal(first);
      self.runId = start.run;
      self.sample = field(start, 'sample', '');
      self.parameters = settings;
      self.acquisition = planned;
      self.attempt = start.attempt;
      self.most = field(start, 'max_transients', Inf);
      self.wantedOffsetHz = field(start, 'carrier_offset_hz', 0);
      self.carrierOffsetHz = 0;
      self.state = 'waiting';
      self.detail = 'waiting for the console script';
      self.stopCause = '';
      self.wantedAt = self.elapsed();
      self.endHeard = false;
    end

    function noteHeartbeat(self, heartbeat)
      self.wantedAt = self.elapsed();
      self.endHeard = field(heartbeat, 'ended', false);
      self.wantedOffsetHz = field(heartbeat, 'carrier_offset_hz', self.wantedOffsetHz);
      upTo = field(heartbeat, 'stored', 0);
      if upTo > self.stored && upTo <= self.count()
        self.release(upTo);
      end
    end

    function release(self, upTo)
      self.kept = self.kept(upTo - self.stored + 1:end);
      self.keptOffsets = self.keptOffsets(upTo - self.stored + 1:end);
      self.stored = upTo;
    end

    function speak(self)
      if ~self.trusted
        return
      end
      if ~strcmp(self.told, [self.attempt, self.state])
        self.tell(struct());
      end
      if self.nextIndex >= 0 && self.nextIndex < self.stored
        why = sprintf('transient %d is no longer kept', self.nextIndex);
        self.nextIndex = -1;
        self.say(self.ERROR, struct('code', 'instrument', 'message', why));
        self.stop(why);
      end
      deadline = self.elapsed() + 0.2;  % A backlog must not hold up the next scan.
      while self.nextIndex >= 0 && self.nextIndex < self.count() && self.elapsed() < deadline
        k = self.nextIndex - self.stored + 1;
        if k > max(2, min(1024, 2^21 / prod(self.acquisition.shape)))
          break
        end
        if self.keptOffsets(k) ~= self.sentOffsetHz
          self.sentOffsetHz = self.keptOffsets(k);
          self.say(self.CARRIER, struct('offset_hz', self.sentOffsetHz));
        end
        self.transmit(self.TRANSIENT, self.kept{k});
        self.nextIndex = self.nextIndex + 1;
      end
      if self.elapsed() - self.sentAt > 0.25  % Only a write can show that the connection has been closed.
        self.say(self.HEARTBEAT, struct('attempt', self.attempt));
      end
    end

    function tell(self, status)
      self.told = [self.attempt, self.state];
      status.state = self.state;
      if ~isempty(self.attempt)
        status.attempt = self.attempt;
        status.count = self.count();
        status.acquisition = self.described(self.acquisition);
        status.detail = self.detail;
        status.attended = self.attended();
      end
      self.say(self.STATUS, status);
    end

    function fields = described(self, fields)
      % The first release of spinstop refuses a bandwidth, and a shape that is not a list.
      fields.shape = num2cell(fields.shape);
      if isfield(fields, 'bandwidth_hz') && ~self.acceptsBandwidth
        fields = rmfield(fields, 'bandwidth_hz');
      end
    end

    function say(self, kind, fields)
      self.transmit(kind, utf8(jsonencode(fields)));
    end

    function transmit(self, kind, payload)
      header = [self.MAGIC, typecast(uint32(kind), 'uint8'), typecast(uint64(self.number), 'uint8'), ...
                typecast(uint32([numel(payload), checksum(payload)]), 'uint8')];
      frame = [header, typecast(uint32(checksum(header)), 'uint8'), payload];
      if ~exist('OCTAVE_VERSION', 'builtin')
        write(self.link, frame);
      elseif write(self.link, frame) ~= numel(frame)  % Octave reports a failure only in this count.
        error('spinstop:link', 'The connection has been closed.');
      end
      self.number = self.number + 1;
      self.sentAt = self.elapsed();
    end
  end
end

function acquisition = completed(acquisition)
  for name = {'shape', 'dwell_s', 'spectrometer_mhz'}
    if ~isfield(acquisition, name{1})
      error('spinstop:acquisition', 'The acquisition needs the field %s.', name{1});
    end
  end
  acquisition.shape = double(reshape(acquisition.shape, 1, []));
  acquisition.kind = char(field(acquisition, 'kind', 'fid'));
  acquisition.phase_cycle = field(acquisition, 'phase_cycle', 1);
end

function value = field(record, name, fallback)
  value = fallback;
  if isfield(record, name)
    value = record.(name);
  end
end

function word = realOrComplex(values)
  words = {'complex', 'real'};
  word = words{1 + isreal(values)};
end

function bytes = utf8(text)
  bytes = reshape(unicode2native(text, 'UTF-8'), 1, []);
end

function text = hex(bytes)
  text = sprintf('%02x', bytes);
end

function crc = checksum(bytes)
  % The CRC-32 of zlib, as a double. The checksum is linear over bits, so a long message is cut into columns
  % that are worked through side by side. Then 32 more columns show what passing a column does to each bit.
  persistent table
  if isempty(table)
    table = (0:255)';
    for k = 1:8
      table = bitxor(floor(table / 2), 3988292384 * mod(table, 2));
    end
  end
  columns = floor(sqrt(numel(bytes))) * (numel(bytes) > 64);
  rows = floor(numel(bytes) / max(columns, 1)) * (columns > 0);
  crc = 2^32 - 1;
  if columns > 0
    powers = 2 .^ (0:31)';
    block = [reshape(double(bytes(1:rows * columns)), rows, columns)'; zeros(32, rows)];
    registers = [zeros(columns, 1); powers];
    for k = 1:rows
      registers = bitxor(table(bitxor(mod(registers, 256), block(:, k)) + 1), floor(registers / 256));
    end
    bits = mod(floor((1 ./ powers) * registers'), 2);
    passing = bits(:, columns + 1:end);
    register = ones(32, 1);
    for k = 1:columns
      register = mod(passing * register + bits(:, k), 2);
    end
    crc = powers' * register;
  end
  for byte = double(bytes(rows * columns + 1:end))
    crc = bitxor(table(bitxor(mod(crc, 256), byte) + 1), floor(crc / 256));
  end
  crc = 2^32 - 1 - crc;
end

function text = proof(secret, message)
  % HMAC-SHA-256 (RFC 2104) in lower-case hexadecimal.
  key = utf8(secret);
  if numel(key) > 64
    key = sha256(key);
  end
  key(end + 1:64) = 0;
  text = hex(sha256([bitxor(key, 92), sha256([bitxor(key, 54), utf8(message)])]));
end

function digest = sha256(bytes)
  % SHA-256 (FIPS 180-4). Its constants are the fractions of the square and cube roots of the first primes.
  first = primes(311);
  constants = floor(mod(first .^ (1 / 3), 1) * 2^32);
  state = floor(mod(sqrt(first(1:8)), 1) * 2^32);
  padded = [double(bytes), 128, zeros(1, mod(55 - numel(bytes), 64)), mod(floor(8 * numel(bytes) ./ 256 .^ (7:-1:0)), 256)];
  for block = reshape(256 .^ (3:-1:0) * reshape(padded, 4, []), 16, [])
    w = [block', zeros(1, 48)];
    for t = 17:64
      w(t) = mod(w(t - 16) + mix(w(t - 15), [7, 18, 3], 0) + w(t - 7) + mix(w(t - 2), [17, 19, 10], 0), 2^32);
    end
    v = state;
    for t = 1:64
      one = v(8) + mix(v(5), [6, 11, 25], 1) + bitand(v(5), v(6)) + bitand(2^32 - 1 - v(5), v(7)) + constants(t) + w(t);
      two = mix(v(1), [2, 13, 22], 1) + bitand(v(1), v(2)) + bitand(v(3), bitxor(v(1), v(2)));
      v = mod([one + two, v(1:3), v(4) + one, v(5:7)], 2^32);
    end
    state = mod(state + v, 2^32);
  end
  digest = uint8(reshape(mod(floor(256 .^ (-3:0)' * state), 256), 1, []));
end

function mixed = mix(word, places, rotateLast)
  % The exclusive or of three rotations to the right. Unless ROTATELAST, the third is only a shift.
  moved = floor(word ./ 2 .^ places) + [1, 1, rotateLast] .* mod(word, 2 .^ places) .* 2 .^ (32 - places);
  mixed = bitxor(bitxor(moved(1), moved(2)), moved(3));
end
