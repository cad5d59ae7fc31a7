// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.27;

import {IStaking} from "IStaking.sol";

/// The system contract behind IStaking. Its code is part of the genesis state,
/// so changing it changes the genesis hash of every chain made afterwards.
contract Staking is IStaking {
    address private constant SYSTEM = 0xffffFFFfFFffffffffffffffFfFFFfffFFFfFFfE;
    address private constant ED25519_VERIFY = address(0x1001);

    // These two bound the work that the chain does for free at a block's end.
    uint256 private constant MAX_BONDED = 1024;
    uint256 private constant MAX_EXITS_PER_BLOCK = 128;

    Rules private config;
    mapping(bytes32 key => Deposit) private deposits;
    mapping(bytes20 consensusAddress => bytes32 key) private keyByAddress;

    // One word per bonded deposit, in no order: the stake above a 64-bit ticket.
    // Tickets count down, so comparing words ranks by stake and then by age.
    uint256[] private ranks;
    mapping(bytes32 key => uint256) private rankIndex;
    mapping(uint64 ticket => bytes32 key) private keyByTicket;
    uint64 private lastTicket;
    bool private ranksChanged;

    // Leavers in order. Those before exitsDated have their untilHeight, and
    // those before exitsDone are unbonding.
    mapping(uint64 position => bytes32 key) private exits;
    uint64 private exitsQueued;
    uint64 private exitsDated;
    uint64 private exitsDone;
    uint64 private unwithdrawn;

    // The previous block's height and time, kept only while a withdrawal is
    // awaited. The engine also judges the age of evidence by the previous block.
    uint64 private lastHeight;
    uint64 private lastTime;

    modifier onlySystem() {
        require(msg.sender == SYSTEM, "only the chain may call this");
        _;
    }

    modifier onlyOwner(bytes32 key) {
        require(deposits[key].owner == msg.sender, "sender owns no deposit for this key");
        _;
    }

    function deposit(bytes32 key, bytes calldata proof) external payable {
        require(msg.value >= config.minStake, "stake is below the minimum");
        (bool ok, bytes memory valid) =
            ED25519_VERIFY.staticcall(abi.encodePacked(key, proofMessage(msg.sender, key), proof));
        require(ok && valid.length == 32 && valid[31] == 0x01, "proof was not signed by this key for this sender");
        if (ranks.length == MAX_BONDED) displaceSmallest(msg.value);
        bond(key, msg.sender, msg.value);
        emit Deposited(key, msg.sender, msg.value);
        if (ranks.length == 2) relieveSlashed(keyByTicket[uint64(ranks[0])]);
    }

    function topUp(bytes32 key) external payable onlyOwner(key) {
        require(deposits[key].status == Status.Bonded, "deposit is not bonded");
        require(!deposits[key].slashed, "key was slashed");
        require(msg.value > 0, "no value sent");
        setStake(key, deposits[key].stake + msg.value);
        emit ToppedUp(key, msg.value);
    }

    function leave(bytes32 key) external onlyOwner(key) {
        require(deposits[key].status == Status.Bonded, "deposit is not bonded");
        require(ranks.length > 1, "the last validator cannot leave");
        unbond(key);
    }

    function withdraw(bytes32 key) external onlyOwner(key) {
        require(withdrawable(key), "deposit has not finished unbonding");
        uint256 amount = deposits[key].stake;
        // The mark outlives the deposit, so that a slashed key cannot return.
        deposits[key] = Deposit(address(0), 0, Status.None, deposits[key].slashed, 0, 0);
        unwithdrawn--;
        emit Withdrawn(key, msg.sender, amount);
        (bool paid,) = msg.sender.call{value: amount}("");
        require(paid, "owner refused the payment");
    }

    function proofMessage(address owner, bytes32 key) public view returns (bytes32) {
        return keccak256(abi.encodePacked("linsbft/evm/deposit/v1", block.chainid, owner, key));
    }

    function depositOf(bytes32 key) external view returns (Deposit memory) {
        return deposits[key];
    }

    function withdrawable(bytes32 key) public view returns (bool) {
        Deposit storage d = deposits[key];
        return d.status == Status.Unbonding && lastHeight > d.untilHeight && lastTime > d.untilTime;
    }

    function validators() external view returns (Seat[] memory seats) {
        uint256[] memory heap = ranks;
        uint256 size = heap.length;
        for (uint256 i = size / 2; i > 0; i--) {
            siftDown(heap, i - 1, size);
        }
        seats = new Seat[](size < config.maxValidators ? size : config.maxValidators);
        for (uint256 i = 0; i < seats.length; i++) {
            seats[i] = Seat(keyByTicket[uint64(heap[0])], uint96(heap[0] >> 64));
            heap[0] = heap[--size];
            siftDown(heap, 0, size);
        }
    }

    function rules() external view returns (Rules memory) {
        return config;
    }

    /// The account that a proposer's fees and rewards go to.
    function ownerOf(bytes20 consensusAddress) external view returns (address) {
        bytes32 key = keyByAddress[consensusAddress];
        return consensusAddressOf(key) == consensusAddress ? deposits[key].owner : address(0);
    }

    /// Runs once, to make the genesis state.
    function initialize(Rules calldata initial, Seat[] calldata seats, address[] calldata owners) external onlySystem {
        require(seats.length <= MAX_BONDED, "too many validators");
        config = initial;
        lastTicket = type(uint64).max;
        for (uint256 i = 0; i < seats.length; i++) {
            bond(seats[i].key, owners[i], seats[i].stake);
        }
        ranksChanged = false;
    }

    /// Takes part of a misbehaving validator's stake, once, and removes it unless it is the last.
    /// The fine is burnt: it stays in this contract, where nobody can withdraw it.
    function slash(bytes20 consensusAddress) external onlySystem {
        bytes32 key = keyByAddress[consensusAddress];
        Deposit storage d = deposits[key];
        if (consensusAddressOf(key) != consensusAddress || d.status == Status.None || d.slashed) return;
        d.slashed = true;
        uint256 fine = uint256(d.stake) * config.slashBasisPoints / 10_000;
        setStake(key, d.stake - fine);
        if (d.status == Status.Bonded && ranks.length > 1) unbond(key);
    }

    /// Runs after each block's transactions, and tells whether the validators may have changed.
    function endBlock(uint64 height) external onlySystem returns (bool changed) {
        if (unwithdrawn > 0) {
            lastHeight = height;
            lastTime = uint64(block.timestamp);
            advanceExits(height);
        }
        changed = ranksChanged;
        if (changed) ranksChanged = false;
    }

    // The evidence clock starts only once the validator can no longer sign,
    // because nobody knows beforehand how long the epoch's heights will take.
    function advanceExits(uint64 height) private {
        for (uint256 n = 0; n < MAX_EXITS_PER_BLOCK && exitsDated < exitsQueued; n++) {
            deposits[exits[exitsDated++]].untilHeight = height + config.leavingHeights;
        }
        for (uint256 n = 0; n < MAX_EXITS_PER_BLOCK && exitsDone < exitsDated; n++) {
            Deposit storage d = deposits[exits[exitsDone]];
            if (d.untilHeight > height) break;
            d.status = Status.Unbonding;
            d.untilHeight = height + config.evidenceHeights;
            d.untilTime = uint64(block.timestamp) + config.evidenceSeconds;
            delete exits[exitsDone++];
        }
    }

    function bond(bytes32 key, address owner, uint256 stake) private {
        require(!deposits[key].slashed, "key was slashed");
        require(deposits[key].status == Status.None, "key already has a deposit");
        deposits[key] = Deposit(owner, 0, Status.Bonded, false, 0, 0);
        keyByAddress[consensusAddressOf(key)] = key;
        keyByTicket[--lastTicket] = key;
        rankIndex[key] = ranks.length;
        ranks.push(lastTicket);
        setStake(key, stake);
    }

    function setStake(bytes32 key, uint256 stake) private {
        require(stake <= type(uint96).max, "stake is above the maximum");
        deposits[key].stake = uint96(stake);
        if (deposits[key].status == Status.Bonded) {
            uint256 index = rankIndex[key];
            ranks[index] = stake << 64 | uint64(ranks[index]);
            ranksChanged = true;
        }
    }

    function unbond(bytes32 key) private {
        uint256 index = rankIndex[key];
        uint256 last = ranks[ranks.length - 1];
        rankIndex[keyByTicket[uint64(last)]] = index;
        delete keyByTicket[uint64(ranks[index])];
        delete rankIndex[key];
        ranks[index] = last;
        ranks.pop();
        ranksChanged = true;

        deposits[key].status = Status.Leaving;
        exits[exitsQueued++] = key;
        unwithdrawn++;
        emit Left(key);
    }

    // A slashed key is bonded only while it is the last. It cannot be fined
    // again, so it must not keep its seat once there is another validator.
    function relieveSlashed(bytes32 key) private {
        if (deposits[key].slashed) unbond(key);
    }

    // Without this, minimal deposits could fill the list and keep larger ones out.
    function displaceSmallest(uint256 stake) private {
        uint256 smallest = type(uint256).max;
        for (uint256 i = 0; i < MAX_BONDED; i++) {
            if (ranks[i] < smallest) smallest = ranks[i];
        }
        require(stake > smallest >> 64, "list is full and the stake does not beat its smallest");
        unbond(keyByTicket[uint64(smallest)]);
    }

    function consensusAddressOf(bytes32 key) private pure returns (bytes20) {
        return bytes20(sha256(abi.encodePacked(key)));
    }

    function siftDown(uint256[] memory heap, uint256 node, uint256 size) private pure {
        for (uint256 child = 2 * node + 1; child < size; child = 2 * node + 1) {
            if (child + 1 < size && heap[child + 1] > heap[child]) child++;
            if (heap[node] >= heap[child]) return;
            (heap[node], heap[child]) = (heap[child], heap[node]);
            node = child;
        }
    }
}
