import { readWithLibvhdi } from '../../../helpers/differencing.js';
import { IMAGE, testConformance } from '../../../helpers/format-conformance.js';

const create = (options) => (files) => files.img(`create -f vhdx -o ${options} ${IMAGE} 3076k`);

testConformance([
  { driver: 'vhdx', variant: 'dynamic', creation: 'block_size=1M', size: '4M', kill: true, powerCuts: true },
  { driver: 'vhdx', variant: 'fixed', creation: 'subformat=fixed,block_size=2M', size: '3001k' },
  {
    driver: 'vhdx',
    variant: '4096-byte sectors',
    makers: { 'made by the engine': create('logical_sector_size=4096,block_size=1M,block_state_zero=off') },
    peer: { read: readWithLibvhdi },
  },
]);
